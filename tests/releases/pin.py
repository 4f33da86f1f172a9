"""Pins what this version stores, for every later one to open: `python -m tests.releases.pin SITE...`.

Each site is a folder named after the version, with its data folder as a kill left it, its configuration
file, and what its API showed. All images are simulated.
"""

import json
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import pydicom

from tests.support.inputs.angiograms import write_run
from tests.support.inputs.instances import picture, save, write_instance
from tests.support.inputs.jpeg_writer import echo_loop, write_jpeg_loop
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import sources
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running, pacspress, until
from workers import VERSION
from workers.imaging.simulation.angiogram import Scene, simulate

ARCHIVE = """
[store]
compact = true
cache_mb = 0
recode = true
index_patients = true

[[rules]]
name = "echo lab"
match = { StudyDescription = "lossy" }
profile = "ultrasound"
options = { qp = 20, preset = "fast" }

[[rules]]
name = "smallest exact coding"
profile = "archive"

[peers.old]
url = "dicom://ORTHANC@127.0.0.1:PEER_PORT"
pull_method = "get"
"""
GATEWAY = """
[retention]
originals_days = 0
results_days = 0

[[rules]]
name = "echo lab"
match = { modality = "US" }
profile = "ultrasound"
options = { qp = 20, preset = "fast" }

[[rules]]
name = "local"
match = { StudyDescription = "local" }
destinations = ["pacs"]

[destinations.pacs]
url = "FOLDER_URL/pacs"
fidelity = "lossy"

[destinations.offsite]
url = "FOLDER_URL/offsite"
"""
_NOT_KEPT = ("scratch", "broker", ".lock", "-shm", "admin-token")


def changed(path, name, **attributes):
    """A copy of the file under the same UID."""
    made = pydicom.dcmread(path)
    made.update(attributes)
    return save(path.with_name(name), made)


def loop(path, **attributes):
    return write_loop(path, echo(3, 96, 128).frames[..., 0], **attributes)


def archive(folder):
    """Compacted instances, three kinds of UID conflict, trials, changed pixels, a pull and a backup."""
    with orthanc(folder / "old", DicomAlwaysAllowFind=True, DicomAlwaysAllowGet=True) as old:
        sources.fill(old, sources.study(2, PatientName="Pulled^Peter", PatientID="P-3"))
        with Running(folder / "site", ARCHIVE.replace("PEER_PORT", str(old.dicom_port))) as service:
            _fill_archive(service, folder)
            pull = service.http.post("/api/v1/pulls", json={"peer": "old", "match": {}}).json()
            until(lambda: service.get(f"/api/v1/pulls/{pull['id']}").json()["state"] == "done")
            for job in service.jobs():
                service.done(job)
            until(lambda: service.get("/api/v1/overview").json()["compaction"]["waiting"] == 0)
            until(lambda: service.get(f"/api/v1/pulls/{pull['id']}").json()["output_bytes"])
            seen = _seen(service) | {"pull": service.get(f"/api/v1/pulls/{pull['id']}").json()}
            pacspress(
                "backup", "create", folder / "backup", "--config", service.config, "--data", service.data
            )
    return ARCHIVE, seen, {"data": service.data, "backup": folder / "backup"}


def _fill_archive(service, folder):
    own = {"StudyInstanceUID": "2.25.100", "PatientName": "Müller^Anna", "PatientID": "P-1"}
    own["SpecificCharacterSet"] = "ISO_IR 192"
    stills = [
        write_instance(folder / f"{n}.dcm", picture(1, 48, 48, seed=n), SeriesInstanceUID="2.25.101", **own)
        for n in range(4)
    ]
    no_image = dict.fromkeys(("PixelData", "Rows", "Columns", "BitsAllocated", "BitsStored", "HighBit"))
    report = {"SOPClassUID": pydicom.uid.BasicTextSRStorage, "Modality": "SR"} | no_image
    run = simulate(Scene(size=192, frames=1, penumbra=1, background=0.6)).frames
    service.storescu(*stills)
    first = service.done(service.upload(write_jpeg_loop(folder / "jpeg.dcm", echo_loop())))
    uploads = [
        service.upload(write_instance(folder / "cold.dcm", picture(4, 64, 64), **own)),
        service.upload(write_instance(folder / "report.dcm", **own, **report)),
        service.upload(loop(folder / "loop.dcm", StudyDescription="lossy")),
        service.upload(write_run(folder / "run.dcm", run), profile="angio"),
        service.upload(changed(stills[0], "pixels.dcm", PixelData=picture(1, 48, 48, seed=9).tobytes())),
        service.upload(changed(stills[1], "patient.dcm", PatientName="Other^Otto", PatientID="P-2")),
        service.upload(changed(stills[2], "series.dcm", SeriesInstanceUID="2.25.102")),
        service.upload(stills[3], profile="lossless"),
        service.upload(write_instance(folder / "tried.dcm", picture(1, 32, 32, seed=7)), forward=False),
    ]
    service.http.post(f"/api/v1/jobs/{first['id']}/trials?profile=lossless").raise_for_status()
    service.done(uploads[2])
    service.http.post(f"/api/v1/jobs/{uploads[2]['id']}/trials?profile=lossless").raise_for_status()


def gateway(folder):
    """Jobs whose files retention has deleted, and jobs that are still owed to one of two destinations."""
    with Running(folder / "site", GATEWAY.replace("FOLDER_URL", folder.as_uri())) as service:
        service.http.post("/api/v1/destinations/offsite/pause").raise_for_status()
        local = [
            write_instance(folder / f"local-{n}.dcm", picture(1, 32, 32, seed=n), StudyDescription="local")
            for n in range(3)
        ]
        for job in [service.upload(path) for path in local]:
            service.job_when(job, lambda now: now["state"] == "done" and not now["has_result"])
        other = changed(local[0], "pixels.dcm", PixelData=picture(1, 32, 32, seed=9).tobytes())
        run = simulate(Scene(size=192, frames=1, penumbra=1, background=0.6)).frames
        owed = [
            service.upload(write_instance(folder / "still.dcm", picture(1, 32, 32, seed=5))),
            service.upload(write_run(folder / "run.dcm", run), profile="angio"),
            service.upload(loop(folder / "loop.dcm")),
            service.upload(other),
        ]
        for job in owed:
            service.job_when(job, lambda now: "delivered" in [each["state"] for each in now["deliveries"]])
        seen = _seen(service)
    return GATEWAY, seen, {"data": service.data, "pacs": folder / "pacs"}


def _seen(service):
    token = pacspress("token", "create", "pinned", "--role", "admin", "--data", service.data).stdout
    found = service.get("/dicom-web/instances").json()
    keys = {"study": "0020000D", "series": "0020000E", "instance": "00080018", "patient": "00100020"}
    listed = [{key: each[tag].get("Value", [None])[0] for key, tag in keys.items()} for each in found]
    return {"token": token.strip(), "jobs": service.jobs()[::-1], "listed": listed}


def pin(site):
    pinned = Path(__file__).with_name(f"{VERSION}-{site.__name__}")
    with TemporaryDirectory() as name:
        config, seen, folders = site(Path(name))
        pinned.mkdir()  # what is pinned is never replaced
        with tarfile.open(pinned / "site.tar.xz", "w:xz") as packed:
            for inside, folder in folders.items():
                packed.add(
                    folder, inside, filter=lambda each: None if each.name.endswith(_NOT_KEPT) else each
                )
    (pinned / "pacspress.toml").write_text(config.lstrip())
    (pinned / "seen.json").write_text(json.dumps(seen, indent=1) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        pin({"archive": archive, "gateway": gateway}[name])
