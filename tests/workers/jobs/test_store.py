import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event, text

from tests.support.inputs.instances import picture, write_instance
from tests.support.product.stores import claim, deliver, finish, open_store, path_of, receive
from workers.database import audit_log, tables
from workers.database.connection import DatabaseError
from workers.forwarding.records import DeliveryState
from workers.jobs import leases, queries
from workers.jobs.leases import Finished
from workers.maintenance import audit, retention
from workers.pipeline.models.report import Report


def files_left(store):
    retention.apply(store)
    return sorted(path.parts[-4] for path in store.disk.root.glob("*/*/*/*.dcm"))


def test_the_migrations_make_exactly_the_tables_that_the_code_uses(tmp_path):
    with open_store(tmp_path).database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_database_from_a_later_release_is_refused(tmp_path):
    with open_store(tmp_path).database.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(DatabaseError, match="newer pacspress"):
        open_store(tmp_path)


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
    assert files_left(store) == ["originals"]


def test_sending_again_mends_a_damaged_original(tmp_path):
    store, source = open_store(tmp_path), write_instance(tmp_path / "in.dcm")
    stored = path_of(store, receive(store, source).instance.original)
    stored.write_bytes(b"rot")
    assert [finding.condition for finding in audit.check_all(store)] == ["changed"]
    mended = receive(store, source).instance.original
    assert path_of(store, mended).read_bytes() == source.read_bytes()
    assert (mended.damage, stored.exists(), files_left(store)) == (None, False, ["originals"])


def test_a_worker_that_lost_its_lease_can_record_nothing(tmp_path):
    store = open_store(tmp_path)
    job = receive(store, write_instance(tmp_path / "in.dcm"))
    first = claim(store, job, "first")
    assert claim(store, job, "second") is None
    assert [each.id for each in leases.expire(store, "first")] == [job.id]
    second = claim(store, job, "second")
    report = Report(profile="p", outcome="failed", input_bytes=1)
    assert not leases.finish(store, [Finished(first, report)])
    assert (leases.renew(store, [first]), leases.renew(store, [second])) == (set(), {job.number})
    assert queries.job(store, job.id).state == "running"


BOTH = ["originals", "results"]


@pytest.mark.parametrize(
    ("rules", "destinations", "taken_by", "fidelity", "left"),
    [
        ({}, "a", "a", "lossless", BOTH),
        ({"originals_days": 0}, "a b", "a b", "lossless", ["results"]),
        ({"results_days": 0}, "a b", "a b", "lossless", []),
        ({"results_days": 1}, "a", "a", "lossless", BOTH),
        ({"results_days": 0}, "a b", "a", "lossless", BOTH),
        ({"results_days": 0}, "", "", "lossless", BOTH),
        ({"results_days": 0}, "vault", "vault", "lossless", BOTH),
        ({"originals_days": 0}, "a", "a", "lossy", BOTH),
        ({"originals_days": 0, "after_loss": True}, "a", "a", "lossy", ["results"]),
    ],
)
def test_retention_deletes_only_what_is_safe_elsewhere(
    tmp_path, rules, destinations, taken_by, fidelity, left
):
    store = open_store(tmp_path, **rules)
    job = receive(store, write_instance(tmp_path / "in.dcm"), tuple(destinations.split()))
    finish(store, job, fidelity)
    for name in taken_by.split():
        deliver(store, name, fidelity)
    assert files_left(store) == left
    assert [entry.actor for entry in audit_log.entries(store, 9, target=job.id)] == ["retention"] * (
        left != BOTH
    )
    assert {finding.condition for finding in audit.check_all(store)} <= {"intact"}


def test_retention_keeps_an_original_whose_result_is_damaged_and_both_sides_of_a_conflict(tmp_path):
    store = open_store(tmp_path, originals_days=0)
    first = receive(store, write_instance(tmp_path / "in.dcm"), ("a",))
    other = write_instance(
        tmp_path / "in.dcm", picture(seed=1), SOPInstanceUID=first.instance.sop_instance_uid
    )
    for job in (first, receive(store, other, ("a",))):
        finish(store, job)
    deliver(store, "a")
    path_of(store, queries.job(store, first.id).result).write_bytes(b"rot")
    assert files_left(store) == ["originals"] * 2 + ["results"] * 2


@pytest.mark.parametrize("few", [0, 100])
def test_jobs_are_found_by_any_of_their_deliveries_whether_those_are_few_or_many(tmp_path, monkeypatch, few):
    monkeypatch.setattr(queries, "_FEW_DELIVERIES", few)
    store, ways = open_store(tmp_path), [("a",), ("a", "b"), ("b",), ()]
    jobs = [receive(store, write_instance(tmp_path / f"{n}.dcm"), each) for n, each in enumerate(ways)]
    for job in jobs:
        finish(store, job)
    deliver(store, "a")
    for state, expected in (("delivered", [1, 0]), ("pending", [2, 1]), ("failed", [])):
        found, _ = queries.page(store, queries.JobFilter(delivery=DeliveryState(state)), 10)
        assert [job.id for job in found] == [jobs[n].id for n in expected]
