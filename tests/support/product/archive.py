"""A running archive with a workstation as its peer, and small instances to send to it.

Everything here goes through what a user has: the two ports, the configuration file and the data folder.
"""

import copy
import io
import signal
import socket
from contextlib import contextmanager

import imagecodecs
from pydicom import uid
from pydicom.encaps import encapsulate
from pynetdicom import AE

from tests.support.inputs.instances import dataset, picture
from tests.support.peers.servers import Pacs
from tests.support.product.services import Running, until

SYNTAXES = {
    "explicit": uid.ExplicitVRLittleEndian,
    "implicit": uid.ImplicitVRLittleEndian,
    "jpeg-ls": uid.JPEGLSLossless,
}
FOLDERS = {"original": "originals", "result": "results", "mask": "masks"}
_CONFIG = """
limits = {{ min_free_mb = 0, pull_reserve_mb = 0 }}
workers.lease_seconds = 5
http.wado_fidelity = "lossless"
store = {{ compact = {compact}, cache_mb = {cache_mb}, index_patients = true, scrub_mb_per_second = 1000 }}
peers.workstation = {{ url = "{workstation}", may = ["find", "retrieve"] }}
{settings}
[[rules]]
match = {{ StudyDescription = "lossy" }}
profile = "angio-bounded"
options = {{ max_error = 3 }}
[[rules]]
match = {{ StudyDescription = "standard" }}
profile = "lossless"
options = {{ codec = "jpegls" }}
[[rules]]
profile = "archive"
allow_override = true
"""


def image(seed=0, frames=2, size=64, **attributes):
    """An instance of 8-bit grey, which is rendered unchanged, with a patient and a study of its own.

    A Study Description of `lossy` or `standard` chooses `angio-bounded` or JPEG-LS in place of `archive`.
    """
    number = uid.generate_uid(None)[-12:]
    patient = {"PatientID": f"ID{number}", "PatientName": f"Family{number}^Given"}
    return dataset(picture(frames, size, size, bits=8, seed=seed), **patient | attributes)


def angiogram():
    """An instance that gets a lossy result, with a UID of its own."""
    kind = {"SOPClassUID": uid.XRayAngiographicImageStorage, "Modality": "XA"}
    return image(size=128, StudyDescription="lossy", **kind)


def study(count, **attributes):
    """The instances of one series."""
    first = image(**attributes)
    shared = {
        key: first.get(key) for key in ("StudyInstanceUID", "SeriesInstanceUID", "PatientID", "PatientName")
    }
    return [first, *(image(n, InstanceNumber=n + 1, **shared | attributes) for n in range(1, count))]


def frames_of(instance):
    return instance.pixel_array.reshape(-1, instance.Rows, instance.Columns)


def with_other_pixels(instance, **attributes):
    other = copy.deepcopy(instance)
    other.update({"PixelData": (255 - frames_of(instance)).tobytes()} | attributes)
    return other


def in_syntax(instance, syntax):
    """The same attributes and pixels, in one of `SYNTAXES`."""
    other = copy.deepcopy(instance)
    other.file_meta.TransferSyntaxUID = SYNTAXES[syntax]
    if syntax == "jpeg-ls":
        other.PixelData = encapsulate(
            [bytes(imagecodecs.jpegls_encode(each)) for each in frames_of(instance)]
        )
        other["PixelData"].VR, other["PixelData"].is_undefined_length = "OB", True
    return other


def file_of(instance):
    instance.save_as(file := io.BytesIO(), enforce_file_format=True)
    return file.getvalue()


class Archive(Running):
    """`settings` is more TOML, in dotted keys. The `workstation` may search and retrieve."""

    def __init__(self, folder, *, compact, settings="", cache_mb=0, **options):
        self.cache_mb = cache_mb
        self.workstation, self.settings = Pacs(SYNTAXES.values()), settings
        super().__init__(folder, self._config(compact), **options)

    def __enter__(self):
        super().__enter__()
        self.workstation.start()
        return self

    def __exit__(self, *_):
        self.workstation.__exit__()
        super().__exit__()

    def _config(self, compact):
        values = {"workstation": self.workstation.url, "settings": self.settings, "cache_mb": self.cache_mb}
        return _CONFIG.format(compact=str(compact).lower(), **values)

    def set_compaction(self, is_on):
        before = len(self.events("settings reloaded"))
        self.config.write_text(self._config(is_on))
        self.process.send_signal(signal.SIGHUP)
        until(lambda: len(self.events("settings reloaded")) > before)

    @contextmanager
    def association(self, contexts, **options):
        """An association from the workstation. Each context is a SOP class and its transfer syntaxes."""
        entity = AE("PACS")
        entity.dimse_timeout = entity.network_timeout = 120
        for context in contexts:
            entity.add_requested_context(*context)
        association = entity.associate("127.0.0.1", self.dicom_port, ae_title="PACSPRESS", **options)
        if not association.is_established:
            raise ConnectionError("the archive accepted no association")
        try:
            association.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            yield association
        finally:
            association.release()

    def c_store(self, instance):
        """Send an instance in its own transfer syntax, and require success."""
        with self.association([(instance.SOPClassUID, instance.file_meta.TransferSyntaxUID)]) as association:
            assert association.send_c_store(instance).Status == 0

    def post(self, instance, **query):
        """Upload an instance, and return the job of the answer."""
        headers = {"Content-Type": "application/dicom"}
        answer = self.http.post("/api/v1/jobs", params=query, content=file_of(instance), headers=headers)
        assert answer.status_code == 202, answer.text
        return answer.json()["jobs"][0]

    def jobs_of(self, instance):
        """Return the jobs with the instance's UID, oldest first."""
        return self.jobs(search=instance.SOPInstanceUID)[::-1]

    def store(self, instance):
        """C-STORE an instance, and return the newest job with its UID once that is done."""
        self.c_store(instance)
        return self.done(self.jobs_of(instance)[-1])

    def compacted(self, job):
        """Return the job once it is compacted and its original's file is gone."""
        job = self.job_when(job, lambda now: now["compaction"])
        assert job["compaction"] == "compacted", job["compaction_reason"]
        until(lambda: not self.files(job, "original"))
        return job

    def files(self, job, role):
        """Return the job's files in the folder of `original`, `result` or `mask`."""
        return sorted(self.data.glob(f"{FOLDERS[role]}/*/*/{job['id']}*"))
