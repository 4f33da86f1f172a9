"""One service, with Orthanc and dcmqrscp as its peers."""

import signal
from contextlib import ExitStack

import pytest

from tests.support.peers import sources
from tests.support.peers.installed import free_port
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running, until
from workers.settings.store import StoreSettings
from workers.tasks import broker

CONFIG = """
[limits]
pull_reserve_mb = 0
{limits}
[destinations.new]
url = "file://{folder}/new"
[destinations.source]
url = "dicom://ORTHANC@localhost:{plain}"
[[rules]]
match = {{ peer = "plain", StudyDescription = "send back" }}
destinations = ["source"]
[peers]
plain = {{ url = "dicom://ORTHANC@127.0.0.1:{plain}" {plain_settings} }}
plain-web.url = "{plain_web}/dicom-web"
limited.url = "dicom://ORTHANC@127.0.0.1:{limited}"
limited-web.url = "{limited_web}/dicom-web"
stranger = {{ url = "dicom://ORTHANC@127.0.0.1:{plain}", calling_ae = "STRANGER" }}
dcmtk = {{ url = "dicom://OLD@127.0.0.1:{dcmtk}", pull_method = "move" }}
dcmtk-auto = {{ url = "dicom://OLD@127.0.0.1:{dcmtk}", pull_move_ae = "UNKNOWN" }}
dcmtk-move = {{ url = "dicom://OLD@127.0.0.1:{dcmtk}", pull_move_ae = "UNKNOWN", pull_method = "move" }}
misnamed.url = "dicom://WRONG@127.0.0.1:{dcmtk}"
down.url = "dicom://OLD@127.0.0.1:{down}"
scripted = {{ url = "dicom://OLD@127.0.0.1:{scripted}", timeout_seconds = 1, pull_method = "move" }}
"""


class Site(Running):
    def __init__(self, folder, servers):
        super().__init__(folder)
        knows = {
            "DicomModalities": {"us": ["PACSPRESS", "127.0.0.1", self.dicom_port]},
            "SyncStorageArea": False,
            "MaximumStorageCacheSize": 0,
        }
        self.plain = servers.enter_context(orthanc(folder / "plain", **knows))
        limits = {"LimitFindResults": 3, "LimitFindInstances": 3}
        self.limited = servers.enter_context(orthanc(folder / "limited", **knows, **limits))
        self.at_dcmtk = [
            sources.study(3, 2, StudyDate=f"2010010{n + 1}", Modality=modality, PatientID=f"DCMTK-{n}")
            for n, modality in enumerate(("OT", "XA", "OT", "OT"))
        ]
        dcmtk = sources.dcmqrscp(folder / "dcmtk", self.at_dcmtk, {"PACSPRESS": self.dicom_port})
        self.places = {
            "plain": self.plain.dicom_port,
            "plain_web": str(self.plain.base_url).rstrip("/"),
            "limited": self.limited.dicom_port,
            "limited_web": str(self.limited.base_url).rstrip("/"),
            "dcmtk": servers.enter_context(dcmtk),
            "down": free_port(),
            "scripted": free_port(),
        }
        self.settings = StoreSettings(data=self.data)
        self.broker = broker.client(self.settings)
        self.configure()

    def configure(self, limits="", plain_settings=""):
        text = CONFIG.format(folder=self.folder, limits=limits, plain_settings=plain_settings, **self.places)
        self.config.write_text(text)
        if self.process:
            reloads = len(self.events("settings reloaded"))
            self.process.send_signal(signal.SIGHUP)
            until(lambda: len(self.events("settings reloaded")) > reloads)

    def start_pull(self, peer, **match):
        answer = self.http.post("/api/v1/pulls", json={"peer": peer, "match": match})
        assert answer.status_code == 202, answer.text
        return answer.json()

    def pull_when(self, pull, condition):
        return until(lambda: condition(now := self.get(f"/api/v1/pulls/{pull['id']}").json()) and now)

    def ended(self, pull):
        return self.pull_when(pull, lambda now: now["state"] not in ("queued", "running"))

    def pulled(self, peer, **match):
        return self.ended(self.start_pull(peer, **match))

    def act(self, pull, action):
        return self.http.post(f"/api/v1/pulls/{pull['id']}/{action}").raise_for_status().json()

    def jobs_of(self, *studies):
        return [job for study in studies for job in self.jobs(search=study[0].StudyInstanceUID)]

    def uids_of(self, *studies):
        return sorted(job["sop_instance_uid"] for job in self.jobs_of(*studies))


@pytest.fixture(scope="package")
def site(tmp_path_factory):
    with ExitStack() as servers:
        yield (running := servers.enter_context(Site(tmp_path_factory.mktemp("pulls"), servers)))
        assert '"level": "error"' not in running.log
