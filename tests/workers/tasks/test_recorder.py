"""A result is recorded while the next job is compressed, and only what may be undone goes without a sync."""

import threading
from unittest import mock

import pytest
from sqlalchemy import event, text

from tests.support.inputs.instances import write_instance
from tests.support.product.services import until
from tests.support.product.stores import open_store, receive
from workers import durable
from workers.catalog.records import Channel
from workers.jobs import leases, queries
from workers.jobs.records import Queue
from workers.tasks import broker
from workers.tasks.compress import Compressor
from workers.tasks.publisher import Publisher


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


def test_a_batch_shares_its_commits_and_a_job_that_was_tried_before_goes_alone(tmp_path):
    store, commits = open_store(tmp_path), []
    jobs = [receive(store, write_instance(tmp_path / f"{n}.dcm")) for n in range(6)]
    leases.claim(store, [job.id for job in jobs[:2]], "dead")
    assert len(leases.expire(store, "dead")) == 2
    event.listen(store.database.engine, "commit", lambda _: commits.append(1))
    compressor = Compressor(store, mock.Mock(), "worker")
    compressor.run(*(job.id for job in jobs))
    compressor.close(60)
    after = [queries.job(store, job.id) for job in jobs]
    assert [(job.outcome, job.attempts) for job in after] == [("compressed", 1)] * 6
    assert len(commits) == 2 + 2 * 2


def test_small_jobs_that_come_together_share_a_message_and_a_large_one_does_not(tmp_path, monkeypatch):
    sent, broker_is_back = [], threading.Event()
    app = mock.Mock(send_task=lambda _, ids, **__: broker_is_back.wait() and sent.append(ids))
    monkeypatch.setattr(broker, "celery_app", lambda _: app)
    publisher = Publisher(open_store(tmp_path).settings)
    publisher.compress(leases.Waiting("first", Queue.STILLS, Channel.DICOM, 1000))
    until(lambda: publisher.is_idle)
    for number in range(21):
        publisher.compress(
            leases.Waiting(str(number), Queue.STILLS, Channel.DICOM, 1000 if number else 10**7)
        )
    broker_is_back.set()
    until(lambda: sum(map(len, sent)) == 22)
    assert sorted(map(len, sent)) == [1, 1, 4, 16]
