import time
from pathlib import Path

import pytest
from sqlalchemy import event, update

from tests.support.inputs import job_history
from tests.support.inputs.instances import picture, write_instance
from tests.support.product.stores import add, deliver, finish, open_store, path_of, receive, rows, settings
from workers.catalog.store import Store
from workers.database import audit_log, tables
from workers.forwarding import commitments, deliveries, destinations
from workers.jobs import actions, queries
from workers.maintenance import audit, retention
from workers.reporting import statistics


@pytest.fixture
def store(tmp_path):
    return Store.open(settings(tmp_path / "data", results_days=0, jobs_days=0))


def files_left(store):
    retention.apply(store)
    return sorted(path.parts[-4] for path in store.disk.root.glob("*/*/*/*.dcm"))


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
    assert [entry.actor for entry in audit_log.entries(store.database, 9, target=job.id)] == ["retention"] * (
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


def change(store, table, **values):
    with store.database.writing() as connection:
        connection.execute(update(table).values(values))


def test_old_jobs_go_and_the_totals_and_the_counts_of_deliveries_stay(store, monkeypatch):
    monkeypatch.setattr(retention, "_BATCH", 2)
    gone = [add(store, "delivered") for _ in range(5)]
    waits = add(store)
    change(store, tables.jobs, finished_at=5)
    commitments.begin(store, deliveries.of_instances(store, [gone[0].id])[gone[0].id])
    before = statistics.sums(store, []), destinations.statuses(store)[0].counts
    assert retention.remove_old_jobs(store) == 0
    assert (retention.apply(store), retention.remove_old_jobs(store)) == (5, 5)
    assert (statistics.sums(store, []), destinations.statuses(store)[0].counts) == before
    left = rows(store)
    assert (
        [job["id"] for job in left["jobs"]]
        == [each["instance_id"] for each in left["deliveries"]]
        == [waits.id]
    )
    assert left["commitments"] == []


@pytest.mark.parametrize(
    ("days", "delivery"),
    [
        (None, {"status": "0000"}),
        (1, {"status": "0000"}),
        (0, {"state": "pending"}),
        (0, {"commitment_due_at": 1}),
        (0, {"delivered_at": time.time() + 10**6}),
    ],
)
def test_a_job_stays_unless_the_rule_is_set_and_all_of_it_ended_long_enough_ago(tmp_path, days, delivery):
    store = Store.open(settings(tmp_path, results_days=0, jobs_days=days))
    add(store, "delivered")
    assert retention.apply(store) == 1
    change(store, tables.deliveries, **delivery)
    assert retention.remove_old_jobs(store) == 0


def test_the_first_releases_deliveries_to_a_folder_stay_until_it_has_its_marker(store):
    add(store, "delivered")
    retention.apply(store)
    change(store, tables.deliveries, confirmed=None)
    assert retention.remove_old_jobs(store) == 0
    destinations._FolderHistory(store, "a", Path("/share")).note_marked()
    assert retention.remove_old_jobs(store) == 1


def test_the_first_job_of_a_uid_in_conflict_stays_so_that_its_resend_is_no_conflict(store, tmp_path):
    source = write_instance(tmp_path / "first.dcm")
    finish(store, first := receive(store, source, ("a",)))
    deliver(store, "a")
    other = write_instance(
        tmp_path / "other.dcm", picture(seed=1), SOPInstanceUID=first.instance.sop_instance_uid
    )
    assert receive(store, other).instance.flag == "uid-conflict"
    assert (retention.apply(store), retention.remove_old_jobs(store)) == (1, 0)
    assert receive(store, source).instance.flag is None


def test_other_content_under_the_uid_of_a_removed_job_is_flagged_and_the_same_content_is_not(store, tmp_path):
    sources = [write_instance(tmp_path / f"{n}.dcm", SOPInstanceUID=f"2.25.{n}") for n in (1, 2)]
    for source in sources:
        finish(store, receive(store, source, ("a",)))
    deliver(store, "a")
    assert (retention.apply(store), retention.remove_old_jobs(store)) == (2, 2)
    other = write_instance(tmp_path / "other.dcm", picture(seed=1), SOPInstanceUID="2.25.2")
    assert [receive(store, each).instance.flag for each in (sources[0], other)] == [None, "uid-conflict"]


def test_a_retry_that_comes_while_retention_judges_keeps_the_files(store, monkeypatch):
    retried, other, choose = add(store, "delivered"), add(store, "delivered"), retention._choose
    monkeypatch.setattr(
        retention, "_choose", lambda *given: (choose(*given), actions.retry(store, retried.id, "a"))[0]
    )
    assert retention.apply(store) == 1
    assert [path_of(store, job.instance.original).exists() for job in (retried, other)] == [True, False]


def test_retention_leaves_no_empty_folders(store):
    add(store, "delivered")
    retention.apply(store)
    assert list(store.disk.root.glob("[or]*s/*")) == []
    add(store, "delivered")
    stays = path_of(store, add(store, "queued").instance.original)
    retention.apply(store)
    assert list(store.disk.root.glob("[or]*s/*")) == [stays.parent.parent]


def test_an_instance_is_stored_though_retention_takes_its_folder_just_before(store, monkeypatch):
    add(store, "delivered")
    replace, tries = Path.replace, []

    def replace_late(source, target):
        tries.append(tries or retention.apply(store))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_late)
    assert path_of(store, add(store, "queued").instance.original).exists()
    assert len(tries) == 2


def test_the_scans_do_not_read_the_jobs_whose_files_are_gone(tmp_path):
    store = Store.open(settings(tmp_path, originals_days=0, results_days=0, jobs_days=400))
    job_history.fill(store, 2000)
    steps = []
    event.listen(
        store.database.engine,
        "checkout",
        lambda connection, *_: connection.set_progress_handler(lambda: steps.append(1), 1),
    )
    assert (retention.apply(store), retention.remove_old_jobs(store)) == (0, 0)
    assert 0 < len(steps) < 500  # of SQLite's virtual machine, which takes several for each row
