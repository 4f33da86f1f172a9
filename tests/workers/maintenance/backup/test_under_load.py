"""With instances arriving and retention deleting, on SQLite and on a real PostgreSQL."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import text

from tests.support.product.stores import (
    add,
    first_release,
    images,
    new_database,
    restored,
    rows,
    settings,
    to_a,
)
from workers.catalog.store import Store
from workers.database import audit_log
from workers.forwarding import destinations
from workers.jobs import queries
from workers.maintenance import retention
from workers.maintenance.backup import BackupError, postgresql
from workers.maintenance.backup.create import create
from workers.maintenance.backup.restore import restore


@pytest.fixture
def opened():
    """Takes stores whose connections are to be closed after the test."""
    stores = []
    yield lambda store: stores.append(store) or store
    for store in stores:
        store.database.engine.dispose()


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_backup_is_of_one_moment_and_has_all_that_came_before_it(kind, request, tmp_path, opened):
    url = new_database(request.getfixturevalue("server_url")) if kind == "postgresql" else None
    store = opened(Store.open(settings(tmp_path / "data", url, originals_days=0)))
    acknowledged, stop = [add(store, "delivered")], threading.Event()

    def work():
        while not stop.is_set():
            acknowledged.append(add(store, "delivered"))
            retention.apply(store)

    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        try:
            while len(acknowledged) < 12 and not working.done():
                before = list(acknowledged)
                assert create(store.settings, tmp_path / "backup").damaged == {}
        finally:
            stop.set()
        working.result()
    again = rows(restored(tmp_path / "backup", tmp_path / "again"))
    assert {job.id for job in before} <= {job["id"] for job in again["jobs"]}
    assert len(again["deliveries"]) == len(again["jobs"])
    assert sum(row["jobs"] for row in again["totals"]) == sum(job["state"] == "done" for job in again["jobs"])


def test_the_tables_of_postgresql_are_all_read_as_of_one_moment(server_url, tmp_path, opened, monkeypatch):
    store = opened(Store.open(settings(tmp_path / "data", new_database(server_url))))
    add(store)
    read = postgresql._rows

    def read_and_add(connection, table):
        yield from read(connection, table)
        add(store)

    monkeypatch.setattr(postgresql, "_rows", read_and_add)
    create(store.settings, tmp_path / "backup")
    again = rows(restored(tmp_path / "backup", tmp_path / "again"))
    assert [len(again[name]) for name in ("jobs", "deliveries")] == [again["totals"][0]["jobs"]] * 2 == [1, 1]


def test_a_site_moves_from_sqlite_to_postgresql_and_back_with_every_value(server_url, tmp_path, opened):
    small = Store.open(settings(first_release(tmp_path / "small")))
    add(small, "delivered")
    add(small, "queued")
    with small.database.writing() as connection:
        audit_log.add(connection, "tab\t, \\N, line\n and 山田", "read", "'; --")
    create(small.settings, tmp_path / "one")
    url = new_database(server_url)
    large = opened(restored(tmp_path / "one", tmp_path / "large", url))
    assert rows(large) == rows(small)
    assert not (tmp_path / "large/jobs.db").exists()
    with large.database.reading() as connection:
        assert connection.scalar(text("SELECT count(*) FROM jobs WHERE quality IS NULL")) == 1  # not JSON's

    assert add(large, "delivered").number == rows(small)["instances"][-1]["number"] + 1
    tidy = opened(Store.open(settings(tmp_path / "large", url, results_days=0, jobs_days=0)))
    counts = destinations.statuses(tidy)[0].counts
    assert (retention.apply(tidy), retention.remove_old_jobs(tidy)) == (2, 2)
    assert destinations.statuses(tidy)[0].counts == counts
    assert create(large.settings, tmp_path / "one").copied_files == 0
    back = restored(tmp_path / "one", tmp_path / "back")
    assert rows(back) == rows(large)
    assert images(back.disk.root) == images(large.disk.root)
    with pytest.raises(BackupError, match="database is not empty"):
        restore(settings(tmp_path / "second", url), tmp_path / "one", to_a)


def test_a_failure_leaves_postgresql_empty_and_values_that_only_sqlite_takes_are_none(
    server_url, tmp_path, opened
):
    store, url = Store.open(settings(tmp_path / "data")), new_database(server_url)
    job = add(store)

    def back_up_with(change, **values):
        with store.database.writing() as connection:
            connection.execute(text(change), values)
        create(store.settings, tmp_path / "backup")

    back_up_with("UPDATE instances SET frames = 1e12")
    with pytest.raises(BackupError, match="refused the table instances"):
        restored(tmp_path / "backup", tmp_path / "again", url)
    back_up_with("UPDATE instances SET frames = 1")
    back_up_with("UPDATE jobs SET reason = :text, quality = :json", text="a\0b", json='{"NaN": Infinity}')
    again = queries.job(opened(restored(tmp_path / "backup", tmp_path / "again", url)), job.id)
    assert (again.reason, again.quality) == ("ab", {"NaN": None})


def test_the_first_releases_tables_pass_through_postgresql_as_they_are(server_url, tmp_path):
    old, middle = (
        settings(first_release(tmp_path / "old")),
        settings(tmp_path / "middle", new_database(server_url)),
    )
    restore(middle, old.data, None)
    create(middle, tmp_path / "backup")
    again = restored(tmp_path / "backup", tmp_path / "again")
    assert rows(again) | {"store": None} == rows(Store.open(old)) | {"store": None}
