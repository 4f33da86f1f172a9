import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.support.product.stores import (
    add,
    damage,
    first_release,
    images,
    restored,
    rows,
    settings,
    states_at_each_sync,
    to_a,
)
from workers.catalog.store import Store
from workers.database.connection import DatabaseError
from workers.forwarding import deliveries
from workers.jobs import queries
from workers.maintenance import audit, retention
from workers.maintenance.backup import BackupError
from workers.maintenance.backup.create import create
from workers.maintenance.backup.restore import DamagedBackupError, restore


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A backup of release 0.1.0's folder."""
    folder = tmp_path_factory.mktemp("made")
    create(settings(first_release(folder / "data")), folder / "backup")
    return folder / "backup"


@pytest.fixture
def backup(made, tmp_path):
    return shutil.copytree(made, tmp_path / "backup")


def run(database, statement, *values):
    with closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def test_a_crashed_folder_of_the_first_release_is_restored_with_its_log_and_left_untouched(made, tmp_path):
    old = first_release(tmp_path / "old")
    before = {path: path.read_bytes() for path in old.rglob("*.*")}
    from_folder, from_backup = restored(old, tmp_path / "one"), restored(made, tmp_path / "two")
    assert {path: path.read_bytes() for path in old.rglob("*.*")} == before
    assert images(from_folder.disk.root) == images(from_backup.disk.root) == images(old)
    expected = rows(Store.open(settings(old))) | {"store": None}
    assert rows(from_folder) | {"store": None} == rows(from_backup) | {"store": None} == expected
    assert [job["state"] for job in expected["jobs"]] == ["done"] * 4


def test_neither_command_migrates_so_that_a_backup_is_the_way_back_from_an_upgrade(tmp_path):
    old, backup = first_release(tmp_path / "old"), tmp_path / "backup"
    create(settings(old), backup)
    shutil.copy(next(backup.glob("originals/*/*/*")), next(backup.glob("originals/*/*")) / f"{'0' * 32}.dcm")
    restore(settings(tmp_path / "back"), backup, None)
    for data in (old, tmp_path / "back"):
        assert run(data / "jobs.db", "SELECT * FROM alembic_version") == [("0001",)]
    assert images(tmp_path / "back") == images(backup)
    assert create(Store.open(settings(old)).settings, backup).copied_files == 0


def test_every_instance_in_a_copy_made_by_hand_gets_its_job_back(tmp_path):
    store, copy = Store.open(settings(tmp_path / "data", results_days=0)), tmp_path / "copy"
    deleted = add(store, "delivered")
    shutil.copytree(store.disk.root, copy, ignore=shutil.ignore_patterns("jobs.db*"))
    retention.apply(store)
    known = add(store)
    run(store.disk.root / "jobs.db", "VACUUM INTO ?", str(copy / "jobs.db"))
    late, only_result = add(store), add(store)
    store.storage.delete(only_result.instance.original.key)
    shutil.copytree(store.disk.root, copy, ignore=shutil.ignore_patterns("jobs.db*"), dirs_exist_ok=True)
    shutil.copy(
        copy / known.instance.original.key, (copy / known.instance.original.key).with_stem("0" * 32)
    )  # a resend
    (copy / only_result.result.key).write_bytes(
        (copy / deleted.instance.original.key)
        .read_bytes()
        .replace(deleted.instance.sop_instance_uid.encode(), b"1" * len(deleted.instance.sop_instance_uid))
    )

    again = restored(copy, tmp_path / "again")
    jobs = {job.id: job for job in queries.jobs_where(again)}
    assert set(jobs) == {deleted.id, known.id, late.id, only_result.id}
    assert (jobs[late.id].state, jobs[late.id].instance.original_sha256) == (
        "queued",
        late.instance.original_sha256,
    )
    assert set(deliveries.of_instances(again, [late.id, only_result.id])) == {late.id}
    assert jobs[deleted.id].instance.original is None
    assert len(images(again.disk.root)) == 4


@pytest.mark.parametrize(
    ("pattern", "harm", "condition"),
    [("originals", damage, "changed"), ("masks", damage, "changed"), ("results", os.unlink, "missing")],
)
def test_a_damaged_backup_is_restored_only_on_request(backup, tmp_path, pattern, harm, condition):
    harm(harmed := next(backup.glob(f"{pattern}/*/*/*")))
    wanted = settings(tmp_path / "data")
    with pytest.raises(DamagedBackupError) as raised:
        restore(wanted, backup, to_a)
    assert [(backup / each.file, each.condition) for each in raised.value.findings] == [(harmed, condition)]
    assert list(wanted.data.iterdir()) == []
    assert restore(wanted, backup, to_a, allow_damaged=True).damaged == raised.value.findings
    assert images(wanted.data) == images(backup)
    assert sum(each.condition == "intact" for each in audit.check_all(Store.open(wanted))) >= 7


def test_a_stray_that_is_cut_short_counts_as_damage(backup, tmp_path):
    whole = next(backup.glob("originals/*/*/*"))
    whole.with_stem("any name").write_bytes(whole.read_bytes()[:-100])
    with pytest.raises(DamagedBackupError):
        restored(backup, tmp_path / "data")


def test_a_damaged_database_or_one_that_names_files_elsewhere_is_never_restored(backup, tmp_path):
    damage(next(backup.glob("*.db")))
    old = first_release(tmp_path / "old")
    run(old / "jobs.db", "UPDATE jobs SET mask_file = '../../../escaped/mask.png'")
    newer = first_release(tmp_path / "newer")
    run(newer / "jobs.db", "UPDATE alembic_version SET version_num = '9999'")
    for source, cause in (
        (backup, "database.*is changed"),
        (old, "no stored file's name"),
        (newer, "newer pacspress"),
        (tmp_path / "typo", "is no backup"),
    ):
        with pytest.raises((BackupError, DatabaseError), match=cause):
            restored(source, tmp_path / "data", allow_damaged=True)
        assert list((tmp_path / "data").iterdir()) == []
    assert not (tmp_path / "escaped").exists()


def test_a_folder_or_a_database_that_holds_anything_is_refused(made, tmp_path):
    (tmp_path / "data/lost+found").mkdir(parents=True)
    url = f"sqlite:///{tmp_path}/apart.db"
    for left in (tmp_path / "data/jobs.db-wal", tmp_path / "apart.db-wal", tmp_path / "apart.db"):
        left.write_bytes(b"left")
        with pytest.raises(BackupError, match="not empty"):
            restored(made, tmp_path / "data", url)
        assert left.read_bytes() == b"left"
        left.unlink()
    assert len(queries.jobs_where(restored(made, tmp_path / "data", url))) == 4
    assert not (tmp_path / "data/jobs.db").exists()


def test_killed_at_any_step_it_leaves_nothing_that_a_service_starts_on(made, tmp_path, monkeypatch):
    (data := tmp_path / "data").mkdir()
    with states_at_each_sync(data, monkeypatch) as states:
        restore(settings(data), made, to_a)
    *unfinished, finished = states
    for state in unfinished:
        with pytest.raises(DatabaseError, match="has not finished"):
            Store.open(settings(state))
    assert images(finished) == images(made)
    assert images(restored(made, states[len(states) // 2]).disk.root) == images(made)


def test_what_is_restored_belongs_to_the_owner_of_the_folder(made, tmp_path):
    (data := tmp_path / "data").mkdir()
    owner = os.geteuid() or 10_001
    os.chown(data, owner, -1)
    restore(settings(data), made, to_a)
    assert {path.stat().st_uid for path in data.rglob("*")} == {owner}
