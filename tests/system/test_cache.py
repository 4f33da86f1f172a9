"""An archive with a cache of originals, through what a user has."""

import shutil
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelMove as Move

from tests.support.peers.dicomweb import path_of
from tests.support.product import protocols
from tests.support.product.archive import Archive, frames_of, image
from tests.support.product.services import until


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    erasing = {"PACSPRESS_STORE_TRASH_DAYS": "0"}
    with Archive(tmp_path_factory.mktemp("cache"), compact=True, cache_mb=10, env=erasing) as running:
        yield running


def compacted(archive, instance):
    """In a coding of the archive syntax that needs no compiler."""
    return archive.compacted(archive.post(instance, codec="jpegls", group_frames=2))


def cached(archive, job):
    return list(archive.data.glob(f"cache/{job['id']}*"))


def frame(archive, job, number):
    answer = archive.http.get(
        f"{path_of(job)}/frames/{number}", headers={"Accept": "application/octet-stream"}
    )
    return answer.raise_for_status().content


def open_files(archive):
    found = []
    for process in archive.descendants():
        with suppress(psutil.NoSuchProcess, OSError):
            found += [str(each.readlink()) for each in Path(f"/proc/{process.pid}/fd").iterdir()]
    return " ".join(found)


def test_frames_are_the_same_from_the_cache_and_cold_and_metadata_fills_it_again(archive):
    job = compacted(archive, loop := image(frames=4))
    size = cached(archive, job)[0].stat().st_size
    assert archive.get("/api/v1/overview").json()["cache_bytes"] == size
    assert f"pacspress_cache_bytes {size}.0" in archive.get("/metrics").text
    for _ in ("cached", "cold"):
        assert [frame(archive, job, n) for n in range(1, 5)] == [each.tobytes() for each in frames_of(loop)]
        shutil.rmtree(archive.data / "cache", ignore_errors=True)
    archive.get(f"{path_of(job).partition('/instances')[0]}/metadata")
    until(lambda: cached(archive, job))


def test_what_is_erased_leaves_the_cache_and_the_open_files(archive):
    job = compacted(archive, image(frames=4))
    frame(archive, job, 2)
    assert job["id"] in open_files(archive)
    assert archive.http.delete(path_of(job)).status_code == 204
    assert cached(archive, job) == []
    until(lambda: job["id"] not in open_files(archive))


def test_a_move_is_told_of_progress_while_its_only_instance_is_under_way(archive, monkeypatch):
    compacted(archive, loop := image())
    told, statuses = threading.Event(), []
    monkeypatch.setattr(archive.workstation, "answer", lambda _: 0 if told.wait(25) else 0xA700)
    with archive.association([(Move,)]) as association:
        for response, _ in association.send_c_move(protocols._query(loop, "IMAGE"), "PACS", Move):
            statuses.append(response.Status)
            told.set()
    assert (statuses[0], statuses[-1]) == (0xFF00, 0)
