"""A result is recorded while the next job is compressed, and only what may be undone goes without a sync."""

import threading
from unittest import mock

import pytest
from sqlalchemy import event, text

from tests.support.inputs.instances import write_instance
from tests.support.product.services import until
from tests.support.product.stores import open_store, receive
from workers import durable
from workers.jobs import leases, queries
from workers.tasks.compress import Compressor


def test_a_slow_disk_holds_up_no_codec_and_loses_no_lease_or_result(tmp_path, monkeypatch):
    store, disk, sync = open_store(tmp_path), threading.Event(), durable.sync
    first, second = (receive(store, write_instance(tmp_path / f"{n}.dcm")) for n in range(2))
    monkeypatch.setattr(durable, "sync", lambda path: disk.wait(60) and sync(path))
    compressor = Compressor(store, mock.Mock(), "worker")
    compressor.run(first.id)
    (thread := threading.Thread(target=compressor.run, args=[second.id])).start()
    until(lambda: len(list(store.disk.scratch.glob("*/result.dcm"))) == 2)
    before = [queries.job(store, job.id) for job in (first, second)]
    compressor.keep_lease()
    for job in before:
        assert (job.state, queries.job(store, job.id).lease_until > job.lease_until) == ("running", True)
    disk.set()
    thread.join()
    compressor.close(60)
    assert [queries.job(store, job.id).outcome for job in before] == ["compressed"] * 2
    assert list(store.disk.scratch.iterdir()) == []


def test_an_arrival_and_a_result_are_synced_though_a_lease_is_not(tmp_path):
    store, synced = open_store(tmp_path), []
    event.listen(
        store.database.engine, "commit", lambda c: synced.append(c.scalar(text("PRAGMA synchronous")) == 2)
    )
    job = receive(store, write_instance(tmp_path / "in.dcm"))
    with pytest.raises(ZeroDivisionError), store.database.writing(synced=False):
        _ = 1 / 0
    compressor = Compressor(store, mock.Mock(), "worker")
    compressor.run(job.id)
    compressor.close(60)
    assert leases.expire(store) == []
    assert synced == [True, False, True]
