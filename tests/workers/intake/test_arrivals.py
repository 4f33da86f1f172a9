import os
from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import event, text

from tests.support.inputs.instances import write_instance
from tests.support.product.stores import images, open_store, path_of, receive
from workers.maintenance import audit


def test_the_file_and_its_folder_are_synced_before_the_job_is_committed(tmp_path, monkeypatch):
    store, steps, fsync = open_store(tmp_path), [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: steps.append(os.fstat(descriptor).st_ino) or fsync(descriptor)
    )
    event.listen(store.database.engine, "commit", lambda _: steps.append("commit"))
    stored = path_of(store, receive(store, write_instance(tmp_path / "in.dcm")).instance.original)
    assert (
        steps.index(stored.stat().st_ino) < steps.index(stored.parent.stat().st_ino) < steps.index("commit")
    )
    with store.database.reading() as connection:
        assert connection.scalar(text("PRAGMA synchronous")) == 2


def test_an_instance_sent_many_times_at_once_is_one_job_and_one_file(tmp_path):
    store, source = open_store(tmp_path), write_instance(tmp_path / "in.dcm")
    with ThreadPoolExecutor(8) as pool:
        assert len({job.id for job in pool.map(lambda _: receive(store, source), range(24))}) == 1
    assert len(images(store.disk.root)) == 1


def test_sending_again_mends_a_damaged_original(tmp_path):
    store, source = open_store(tmp_path), write_instance(tmp_path / "in.dcm")
    stored = path_of(store, receive(store, source).instance.original)
    stored.write_bytes(b"rot")
    assert [finding.condition for finding in audit.check_all(store)] == ["changed"]
    mended = receive(store, source).instance.original
    assert path_of(store, mended).read_bytes() == source.read_bytes()
    assert (mended.damage, stored.exists(), list(images(store.disk.root))) == (None, False, [mended.key])
