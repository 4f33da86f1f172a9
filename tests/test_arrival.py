"""Every file of the corpus, and every irregular one, reaches DCMTK and Orthanc with its pixels intact."""

import hashlib
import itertools
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from tests.archives import orthanc, started
from tests.peers import corpus, free_port, program, run
from tests.services import until
from workers.codecs.base import CodecError
from workers.delivery.dimse.storage import StorageScu
from workers.delivery.preparation import outbound_file
from workers.delivery.settings import Destination
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixels import Pixels

ANY, IMPLICIT, ORTHANC = "any", "implicit", "orthanc"


@dataclass
class Peer:
    port: int
    take: object
    """Gives the files that have arrived since the last call."""


def storescp(running, folder, flag):
    def take():
        return [path.rename(folder.parent / f"{folder.name}-{path.name}") for path in list(folder.iterdir())]

    port = free_port()
    folder.mkdir()
    command = [program("storescp"), flag, "--promiscuous", "--fork", "+uf", "-od", folder, port]
    running.enter_context(started(command, port))
    return Peer(port, take)


def orthanc_peer(running, folder):
    def take():
        for name in client.get("/instances").json():
            (folder / name).write_bytes(client.get(f"/instances/{name}/file").content)
            client.delete(f"/instances/{name}")
            yield folder / name

    client = running.enter_context(orthanc(folder, UnknownSopClassAccepted=True, SyncStorageArea=False))
    return Peer(client.dicom_port, take)


def content(path):
    """The UID, and a digest of the decoded frames; or of the codestreams, where there is no decoder."""
    digest = hashlib.sha256()
    with Instance(path) as instance:
        try:
            for frame in Pixels(instance):
                digest.update(repr(frame.shape).encode() + frame.astype("i4").tobytes())
        except (UnreadablePixelsError, CodecError):
            element = instance.elements.get(0x7FE00010)
            digest.update(instance.read(element.value).rstrip(b"\0") if element else b"")
        return instance.sop_instance_uid, digest.hexdigest()


def in_rounds(paths):
    """No UID comes twice in one round, so that each arrival can be told apart."""
    by_uid = defaultdict(list)
    for path in paths:
        with Instance(path) as instance:
            by_uid[instance.sop_instance_uid].append(path)
    return [list(filter(None, each)) for each in itertools.zip_longest(*by_uid.values())]


def send_unchanged(service, path):
    """As a scanner does. `storescu` would mend the data set first."""
    scanner = StorageScu(Destination(url=f"dicom://PACSPRESS@127.0.0.1:{service.dicom_port}"))
    with Instance(path) as instance:
        file = outbound_file(instance)
    assert scanner.send(file).status == "0000", path.name
    scanner.close()
    return service.jobs(search=file.sop_instance_uid)[0]


def has_ended(job):
    return job["state"] == "done" and all(
        each["state"] != "pending" or (each["attempts"] > 2 and each["status"]) for each in job["deliveries"]
    )


def dcmtk_delivers(path, peer):
    run("dcmsend", "--decompress-lossy", "--no-uid-checks", "127.0.0.1", peer.port, path, check=False)
    return bool(list(peer.take()))


@pytest.mark.parametrize("way_in", ["c-store", "upload"])
def test_every_file_arrives_or_fails_for_a_cause_that_dcmtk_meets_too(serve, tmp_path, way_in):
    paths = sorted([*corpus(".").glob("*/*.dcm"), *corpus("../irregular").glob("*.dcm")])
    assert {path.parent.name for path in paths} > {"irregular"}
    with ExitStack() as running:
        peers = {
            ANY: storescp(running, tmp_path / ANY, "+xa"),
            IMPLICIT: storescp(running, tmp_path / IMPLICIT, "+xi"),
            ORTHANC: orthanc_peer(running, tmp_path / ORTHANC),
        }
        config = 'rules = [{ profile = "lossless", options.codecs = ["jpegls"] }]\n' + "\n".join(
            f'destinations.{name} = {{ url = "dicom://PACS@127.0.0.1:{peer.port}", forward_conflicts = true,'
            " retry_max_seconds = 1, stalled_seconds = 1 }"
            for name, peer in peers.items()
        )
        service = serve(config, workers=2)
        for batch in in_rounds(paths):
            jobs = {
                path: service.upload(path) if way_in == "upload" else send_unchanged(service, path)
                for path in batch
            }
            wanted = {path: content(path) for path in batch}
            jobs = {path: service.job_when(job, has_ended) for path, job in jobs.items()}
            arrived = {name: set(map(content, peer.take())) for name, peer in peers.items()}
            for path, job in jobs.items():
                for delivery in job["deliveries"]:
                    name = delivery["destination"]
                    case = f"{path.name} to {name}: {delivery['detail']}"
                    if delivery["state"] == "delivered":
                        assert wanted[path] in arrived[name], case
                        continue
                    print(case)
                    assert delivery["detail"], case
                    assert not dcmtk_delivers(path, peers[name]), case
                    if delivery["state"] == "pending":
                        until(
                            lambda name=name: (
                                service.events("destination stalled")[-1:]
                                and f'stalled{{destination="{name}"}} 1' in service.get("/metrics").text
                            )
                        )
