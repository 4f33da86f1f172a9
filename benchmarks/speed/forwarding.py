"""From the scanner's first byte to the PACS's last file, through pacspress or through Orthanc."""

import os
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.workloads import JPEGLS, ORTHANC, send
from tests.support.peers.installed import free_port, program
from tests.support.peers.servers import orthanc, started
from tests.support.product.services import Running, pacspress, until
from workers.dicom.instance import Instance

FORWARD_EACH = """
function OnStoredInstance(instanceId, tags, metadata, origin)
  SendToModality(instanceId, 'pacs')
end
"""


@contextmanager
def _pacs():
    """`storescp`, which writes what it gets. Gives a scratch folder, its port, and its own folder."""
    with TemporaryDirectory() as name:
        (stored := Path(name, "pacs")).mkdir()
        port = free_port()
        with started([program("storescp"), "+xa", "+B", "--max-pdu", 131072, "-od", stored, port], port):
            yield Path(name), port, stored


def _seconds(workload, port, stored):
    def await_files(count):
        until(lambda: len(os.listdir(stored)) == count, 600)  # noqa: PTH208 - this must be cheap
        time.sleep(1)

    send(port, workload.warm_up)
    await_files(len(workload.warm_up))
    first_byte = time.time()
    send(port, workload.paths)
    await_files(len(workload.warm_up + workload.paths))
    for path in stored.iterdir():
        with Instance(path) as instance:
            if instance.syntax != JPEGLS:
                raise RuntimeError("an instance did not arrive in JPEG-LS")
    return max(path.stat().st_mtime for path in stored.iterdir()) - first_byte


def through_gateway(workload):
    with _pacs() as (folder, port, stored):
        pacspress("init", "gateway", "--pacs", f"dicom://PACS@127.0.0.1:{port}", "--config", folder / "file")
        with Running(folder / "site", (folder / "file").read_text(), workers=2) as service:
            return _seconds(workload, service.dicom_port, stored)


def through_orthanc(workload):
    """It transcodes on ingest, and a Lua script forwards each instance, as its manual's auto-routing does."""
    with _pacs() as (folder, port, stored):
        (script := folder / "forward.lua").write_text(FORWARD_EACH)
        routing = {"LuaScripts": [str(script)], "DicomModalities": {"pacs": ["PACS", "127.0.0.1", port]}}
        with orthanc(folder / "orthanc", **ORTHANC, **routing) as peer:
            return _seconds(workload, peer.dicom_port, stored)
