"""Machines whose clocks differ, on one PostgreSQL server. A machine is this process with its clock set."""

import time
from contextlib import contextmanager
from unittest import mock

import pytest

from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import postgres
from tests.support.product.stores import claim, deliver, finish, receive
from workers.catalog.store import Store
from workers.forwarding import commitments, deliveries, destinations
from workers.jobs import actions, leases, queries
from workers.maintenance import retention
from workers.net.statuses import Action, Response
from workers.settings.store import Retention, StoreSettings

WEEK = 7 * 86_400


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with postgres("site", "secret") as port:
        url, data = f"postgresql://site:secret@127.0.0.1:{port}/site", tmp_path_factory.mktemp("data")
        destinations = {
            f"pacs{n}": {"url": "dicom://PACS@127.0.0.1:1", "read_back": False} for n in range(10)
        }
        settings = {"retention": {"results_days": 1}, "destinations": destinations}
        opened = Store.open(StoreSettings(data=data, database_url=url, **settings))
        yield opened
        opened.database.engine.dispose()


@pytest.fixture(params=[20, WEEK, -WEEK])
def wrong_machine(request):
    @contextmanager
    def there(true_time=time.time):
        with mock.patch("time.time", side_effect=lambda: true_time() + request.param):
            yield

    return there


@pytest.fixture(scope="module")
def unused_destinations(store):
    return iter(store.settings.destinations)


@pytest.fixture
def pacs(unused_destinations):
    return next(unused_destinations)


def test_no_machine_takes_a_living_workers_job_or_finds_a_queued_one_early(store, wrong_machine, tmp_path):
    with wrong_machine():
        job = receive(store, write_instance(tmp_path / "in.dcm"))
    assert job.id in [each.id for each in leases.waiting(store, job.queue, 0, 100)]
    held = claim(store, job, "first")
    with wrong_machine():
        assert leases.expire(store) == []
        leases.put_back(store, held)
        held = claim(store, job, "second")
    assert leases.expire(store) == []
    with wrong_machine():
        assert leases.renew(store, [held])
    assert leases.expire(store) == []
    with wrong_machine():
        actions.cancel(store, job.id)
        actions.retry(store, job.id)
    leases.put_back(store, claim(store, job, "first"), wait_seconds=15)
    with wrong_machine():
        assert claim(store, job, "second") is None


def test_a_delivery_is_leased_and_falls_due_alike_on_every_machine(store, wrong_machine, pacs, tmp_path):
    job = receive(store, write_instance(tmp_path / "in.dcm"), (pacs,))
    with wrong_machine():
        finish(store, job)
    batch = deliveries.claim(store, pacs, 9)
    with wrong_machine(), store.database.reading() as connection:
        assert deliveries.claim(store, pacs, 9) == []
        deliveries.renew(store, batch)
        assert 0 < destinations.oldest_pending(store, connection, pacs).seconds < 15
    assert deliveries.claim(store, pacs, 9) == []
    with wrong_machine():
        deliveries.postpone(store, batch[0], Response(Action.RETRY), 15)
    assert deliveries.claim(store, pacs, 9) == []
    with wrong_machine():
        deliveries.hurry(store, pacs)
    (delivery,) = deliveries.claim(store, pacs, 9)
    with wrong_machine():
        deliveries.delivered(store, job.instance, delivery, [], Response(Action.STORED), commit_after=0)
    (delivery,) = commitments.claim(store, pacs, 9)
    with wrong_machine():
        commitments.await_report(store, [delivery], 15, None)
    assert commitments.claim(store, pacs, 9) == []


def test_no_machines_clock_makes_retention_delete_early(store, wrong_machine, pacs, tmp_path):
    job = receive(store, write_instance(tmp_path / "in.dcm"), (pacs,))
    with wrong_machine():
        finish(store, job)
        deliver(store, pacs)
        retention.apply(store)
    retention.apply(store)
    assert queries.job(store, job.id).instance.original
    at_once = Store.open(store.settings.model_copy(update={"retention": Retention(results_days=0)}))
    retention.apply(at_once)
    at_once.database.engine.dispose()
    assert queries.job(store, job.id).instance.original is None
