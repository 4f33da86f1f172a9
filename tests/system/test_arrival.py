"""Every file of the corpus, and every irregular one, reaches DCMTK and Orthanc with its pixels intact."""

import hashlib
import itertools
from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass

import pytest

from tests.support.peers.installed import corpus, free_port, program, run
from tests.support.peers.scanner import scanner_for, unchanged
from tests.support.peers.servers import orthanc, started
from tests.support.product.services import until
from workers.codecs.base import CodecError
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels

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
    file = unchanged(path)
    with closing(scanner_for(service)) as scanner:
        assert scanner.send(file).status == "0000", path.name
    job = service.jobs(search=file.sop_instance_uid)[0]
    assert is_irregular(path) or service.upload(path)["id"] == job["id"], path.name
    return job


def is_irregular(path):
    with Instance(path) as instance:
        return path.parent.name == "irregular" or bool(instance.repairs) or not instance.has_sound_meta


def has_ended(job):
    return job["state"] == "done" and all(
        each["state"] != "pending" or (each["attempts"] > 2 and each["status"]) for each in job["deliveries"]
    )


def dcmtk_delivers(path, peer):
    run("dcmsend", "--decompress-lossy", "--no-uid-checks", "127.0.0.1", peer.port, path, check=False)
    return bool(list(peer.take()))


def judge(service, path, delivery, has_arrived, peer):
    """What is wrong with a delivery, if anything."""
    if delivery["state"] == "delivered":
        return None if has_arrived else "it is not there with its pixels"
    print(f"{path.name} to {delivery['destination']}: {delivery['state']}, {delivery['detail']}")
    if delivery["state"] == "pending":
        until(lambda: f'stalled{{destination="{delivery["destination"]}"}} 1' in service.get("/metrics").text)
    if not delivery["detail"]:
        return "no cause is named"
    return "DCMTK delivers it" if dcmtk_delivers(path, peer) else None


@pytest.mark.parametrize("way_in", ["c-store", "upload"])
def test_every_file_arrives_or_fails_for_a_cause_that_dcmtk_meets_too(serve, tmp_path, way_in):
    paths = sorted([*corpus(".").glob("*/*.dcm"), *corpus("../irregular").glob("*.dcm")])
    assert {path.parent.name for path in paths} > {"irregular"}
    if way_in == "upload":  # the other run uploads the rest, and finds each to be the job that it was
        paths = list(filter(is_irregular, paths))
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
        service, problems = serve(config, workers=2), []
        for batch in in_rounds(paths):
            jobs = {
                path: service.upload(path) if way_in == "upload" else send_unchanged(service, path)
                for path in batch
            }
            wanted = {path: content(path) for path in batch}
            jobs = {path: service.job_when(job, has_ended) for path, job in jobs.items()}
            arrived = {name: set(map(content, peer.take())) for name, peer in peers.items()}
            problems += [
                f"{path.name} to {name}: {problem}; {delivery['detail']}"
                for path, job in jobs.items()
                for delivery in job["deliveries"]
                for name in [delivery["destination"]]
                if (problem := judge(service, path, delivery, wanted[path] in arrived[name], peers[name]))
            ]
    assert problems == []
