import os
import stat

import pytest

from tests.support.inputs.instances import write_instance
from tests.support.product.forwarding import gateway
from tests.support.product.stores import finish, open_store, receive
from workers import durable


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def made(folder, wanted):
    folder.mkdir()
    folder.chmod(wanted)
    return folder


def test_all_that_is_stored_is_private_and_a_folder_destination_is_not(tmp_path):
    data = made(tmp_path / "data", 0o755)
    with gateway(tmp_path, (tmp_path / "out").as_uri()) as site:
        site.settled(site.add(write_instance(tmp_path / "in.dcm")))
        stored = [data, *data.rglob("*")]
        assert {"jobs.db-wal", "originals", "results"} <= {path.name for path in stored}
        assert [path for path in stored if mode(path) & 0o077] == []
    assert {mode(path) for path in [tmp_path / "out", *(tmp_path / "out").rglob("*")]} == {0o755, 0o644}


@pytest.mark.parametrize(
    ("before", "after", "of_files"),
    [(0o755, 0o700, 0o600), (0o750, 0o750, 0o640), (0o2775, 0o2770, 0o640), (0o1777, 0o1777, 0o600)],
)
def test_others_lose_access_but_a_chosen_group_and_a_common_folder_do_not(tmp_path, before, after, of_files):
    data = made(tmp_path / "data", before)
    originals = made(data / "originals", 0o755)
    for _ in range(2):
        store = open_store(tmp_path)
        finish(store, receive(store, write_instance(tmp_path / "in.dcm")))
    assert (mode(data), mode(originals) & 0o007) == (after, 0)
    assert {mode(path) for path in data.rglob("*") if path.is_file()} == {of_files}


def test_a_destination_inside_the_data_folder_can_still_be_reached(tmp_path):
    data = made(tmp_path / "data", 0o755)
    with gateway(tmp_path, (data / "out").as_uri()) as site:
        site.settled(site.add(write_instance(tmp_path / "in.dcm")))
        assert {path.name for path in data.iterdir() if mode(path) & 0o077} == {"out"}
    assert mode(data) == 0o755


def test_a_folder_that_retention_removes_while_a_file_is_stored_is_made_again_and_closed(
    tmp_path, monkeypatch
):
    store, sync, removed = open_store(tmp_path), durable.sync, []

    def remove_the_day(path):
        if path.name == "results" and not removed:
            removed.append(path / "day")
            removed[0].rmdir()
        sync(path)

    monkeypatch.setattr(durable, "sync", remove_the_day)
    (scratch := store.disk.scratch_path()).write_bytes(b"image")
    store.storage.put(scratch, key := "results/day/hour/job.dcm")
    stored = store.storage.read(key).path
    assert removed
    assert stored.read_bytes() == b"image"
    assert [folder.stat().st_mode & 0o007 for folder in stored.parents[:2]] == [0, 0]
