"""What every `Storage` must do. A new kind joins with one line in `STORAGES`."""

import time

import pytest

from workers.storage.base import KINDS, job_id_of, key_for
from workers.storage.folder import Folder

STORAGES = {"folder": lambda folder: Folder(folder / "stored")}
JOB = "0123456789abcdef" * 2
KEY, OTHER = key_for("originals", JOB, at=0), key_for("originals", JOB, "again", at=0)


@pytest.fixture(params=STORAGES)
def storage(request, tmp_path):
    return STORAGES[request.param](tmp_path)


@pytest.fixture
def put(storage, tmp_path):
    def put(key, content=b"image"):
        (source := tmp_path / "source").write_bytes(content)
        storage.put(source, key)
        return source

    return put


def keys(storage, kind="originals"):
    return sorted(each.key for each in storage.list(kind))


@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 5000], ids=["empty", "large"])
def test_what_is_put_is_read_back_and_its_source_is_gone(storage, put, content):
    assert not put(KEY, content).exists()
    local = storage.read(KEY)
    assert (local.path.read_bytes(), local.size) == (content, len(content))


def test_a_key_in_use_is_refused_and_neither_file_is_lost(storage, put, tmp_path):
    put(KEY, b"first")
    with pytest.raises(FileExistsError):
        put(KEY, b"second")
    assert (storage.read(KEY).path.read_bytes(), (tmp_path / "source").read_bytes()) == (b"first", b"second")


def test_a_source_that_is_missing_stores_nothing(storage, tmp_path):
    with pytest.raises(FileNotFoundError):
        storage.put(tmp_path / "missing", KEY)
    assert keys(storage) == []


def test_a_deleted_key_is_not_found_and_may_be_deleted_again(storage, put, tmp_path):
    put(KEY)
    put(OTHER)
    for _ in range(2):
        storage.delete(KEY, key_for("results", JOB))
    storage.delete()
    for folder in (None, tmp_path):
        with pytest.raises(FileNotFoundError):
            storage.read(KEY, folder)
    assert (keys(storage), storage.read(OTHER).path.read_bytes()) == ([OTHER], b"image")


def test_a_file_in_the_readers_folder_is_its_own_and_outlasts_the_key(storage, put, tmp_path):
    put(KEY)
    (folder := tmp_path / "reader").mkdir()
    first, second = (storage.read(KEY, folder).path for _ in range(2))
    first.unlink()
    assert storage.read(KEY).path.read_bytes() == b"image"
    storage.delete(KEY)
    assert (list(folder.iterdir()), second.read_bytes()) == ([second], b"image")


def test_the_version_changes_only_with_the_stored_file(storage, put):
    put(KEY)
    before = storage.read(KEY).version
    assert before in {storage.read(KEY).version}
    storage.delete(KEY)
    put(KEY, b"another image")
    assert storage.read(KEY).version != before


def test_each_kind_is_listed_apart_with_its_files_times(storage, put):
    assert [keys(storage, kind) for kind in KINDS] == [[]] * len(KINDS)
    wanted = {kind: [key_for(kind, JOB, at=at) for at in (0, 3600, 86_400)] for kind in KINDS}
    for key in (key for its_keys in wanted.values() for key in its_keys):
        put(key)
    assert {kind: keys(storage, kind) for kind in KINDS} == wanted
    for listed in storage.list("masks"):
        assert (
            listed.modified_at == storage.read(listed.key).modified_at == pytest.approx(time.time(), abs=3600)
        )


def test_a_key_tells_its_job():
    assert [job_id_of(key) for key in (KEY, OTHER, f"results/{JOB}/00/any.dcm")] == [JOB, JOB, None]


@pytest.mark.parametrize("key", ["jobs.db", "../outside", "results/../jobs.db", "{}/outside", "results/a\0"])
def test_a_folder_refuses_a_key_that_is_no_stored_files_name(tmp_path, key):
    storage, key = Folder(tmp_path / "data"), key.format(tmp_path)
    (storage.root / "results").mkdir(parents=True)
    for path in (others := [storage.root / "jobs.db", tmp_path / "outside", tmp_path / "source"]):
        path.touch()
    for act in (storage.read, storage.delete, lambda key: storage.put(tmp_path / "source", key)):
        with pytest.raises(OSError, match="no stored file's name"):
            act(key)
    assert all(path.exists() for path in others)


def test_listing_goes_on_while_other_files_are_deleted(storage, put):
    stored = {key_for("originals", JOB, at=hour * 3600) for hour in range(0, 96, 12)}
    for key in stored:
        put(key)
    listing = iter(storage.list("originals"))
    first = next(listing).key
    storage.delete(*stored - {first})
    assert {each.key for each in listing} <= stored
    assert keys(storage) == [first]
