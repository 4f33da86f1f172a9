import time
from pathlib import Path

import pytest
from sqlalchemy import event, update

from tests.support.inputs import job_history
from tests.support.inputs.instances import picture, write_instance
from tests.support.product.stores import add, rows, settings
from tests.workers.jobs.test_store import deliver, finish, receive
from workers.catalog.store import Store
from workers.database import tables
from workers.forwarding import commitments, destinations
from workers.jobs import actions, queries
from workers.maintenance import old_jobs, retention
from workers.reporting import statistics


@pytest.fixture
def store(tmp_path):
    return Store.open(settings(tmp_path / "data", results_days=0, jobs_days=0))


def change(store, table, **values):
    with store.database.writing() as connection:
        connection.execute(update(table).values(values))


def test_old_jobs_go_and_the_totals_and_the_counts_of_deliveries_stay(store, monkeypatch):
    monkeypatch.setattr(old_jobs, "_BATCH", 2)
    gone = [add(store, "delivered") for _ in range(5)]
    waits = add(store)
    change(store, tables.jobs, finished_at=5)
    commitments.begin(store, queries.deliveries_of(store, [gone[0].id])[gone[0].id])
    before = statistics.sums(store, []), destinations.statuses(store)[0].counts
    assert old_jobs.remove(store) == 0
    assert (retention.apply(store), old_jobs.remove(store)) == (5, 5)
    assert (statistics.sums(store, []), destinations.statuses(store)[0].counts) == before
    left = rows(store)
    assert (
        [job["id"] for job in left["jobs"]] == [each["job_id"] for each in left["deliveries"]] == [waits.id]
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
    assert old_jobs.remove(store) == 0


def test_the_first_releases_deliveries_to_a_folder_stay_until_it_has_its_marker(store):
    add(store, "delivered")
    retention.apply(store)
    change(store, tables.deliveries, confirmed=None)
    assert old_jobs.remove(store) == 0
    destinations._FolderHistory(store, "a", Path("/share")).note_marked()
    assert old_jobs.remove(store) == 1


def test_the_first_job_of_a_uid_in_conflict_stays_so_that_its_resend_is_no_conflict(store, tmp_path):
    source = write_instance(tmp_path / "first.dcm")
    finish(store, first := receive(store, source, ("a",)))
    deliver(store, "a")
    other = write_instance(tmp_path / "other.dcm", picture(seed=1), SOPInstanceUID=first.sop_instance_uid)
    assert receive(store, other).flag == "uid-conflict"
    assert (retention.apply(store), old_jobs.remove(store)) == (1, 0)
    assert receive(store, source).flag is None


def test_a_retry_that_comes_while_retention_judges_keeps_the_files(store, monkeypatch):
    retried, other, choose = add(store, "delivered"), add(store, "delivered"), retention._choose
    monkeypatch.setattr(
        retention, "_choose", lambda *given: (choose(*given), actions.retry(store, retried.id, "a"))[0]
    )
    assert retention.apply(store) == 1
    assert [store.disk.path(job.original_file).exists() for job in (retried, other)] == [True, False]


def test_retention_leaves_no_empty_folders(store):
    add(store, "delivered")
    retention.apply(store)
    assert list(store.disk.root.glob("[or]*s/*")) == []
    stays = store.disk.path(add(store, "queued").original_file)
    store.disk.path("masks/2020-01-01/00").mkdir(parents=True)
    retention.remove_empty_folders(store.disk.root)
    assert list(store.disk.root.glob("[mor]*s/*")) == [stays.parent.parent]


def test_an_instance_is_stored_though_retention_takes_its_folder_just_before(store, monkeypatch):
    replace, tries = Path.replace, []

    def replace_late(source, target):
        tries.append(tries or retention.remove_empty_folders(store.disk.root))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_late)
    assert store.disk.path(add(store, "queued").original_file).exists()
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
    assert (retention.apply(store), old_jobs.remove(store)) == (0, 0)
    assert 0 < len(steps) < 500  # of SQLite's virtual machine, which takes several for each row
