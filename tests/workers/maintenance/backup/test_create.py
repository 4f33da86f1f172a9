import os
import shutil

import pytest

from tests.support.product.stores import (
    add,
    damage,
    first_release,
    images,
    path_of,
    restored,
    rows,
    settings,
    states_at_each_sync,
)
from workers.catalog import changes, deletions, recorded_files
from workers.catalog.records import FileRole
from workers.catalog.store import Store
from workers.database.connection import DatabaseError
from workers.jobs import queries, replacements
from workers.maintenance import retention
from workers.maintenance.backup import BackupError, copies, folder, restore, snapshots
from workers.maintenance.backup.create import create
from workers.storage.base import key_for


@pytest.fixture
def store(tmp_path):
    return Store.open(settings(tmp_path / "data", results_days=0, jobs_days=0))


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "backup"


def conditions(backup):
    return {finding.condition for finding in restore.check_all(backup)}


def after_snapshots(monkeypatch, action):
    take = snapshots.take
    monkeypatch.setattr(snapshots, "take", lambda *given: take(*given) or action())


def test_a_second_backup_copies_what_is_new_and_drops_what_retention_deleted(store, backup, tmp_path):
    add(store, "delivered")
    stays = add(store)
    assert create(store.settings, backup).copied_files == 4
    before = (backup / stays.instance.original.key).stat()
    assert (retention.apply(store), retention.remove_old_jobs(store)) == (1, 1)
    add(store, "queued")
    made = create(store.settings, backup)
    assert (made.jobs, made.files, made.copied_files, made.removed_files, made.damaged) == (2, 3, 1, 2, {})
    assert (backup / stays.instance.original.key).stat().st_ctime_ns == before.st_ctime_ns
    assert len(list(backup.glob("*.db"))) == 1
    again = restored(backup, tmp_path / "again")
    assert rows(again) == rows(store)
    assert images(again.disk.root) == images(backup) == images(store.disk.root)
    add(again)
    assert create(again.settings, backup).copied_files == 2


def test_a_backup_and_what_is_restored_from_it_are_private(store, backup, tmp_path):
    add(store)
    backup.mkdir(mode=0o755)
    create(store.settings, backup)
    again = restored(backup, tmp_path / "again").disk.root
    made = [backup, *backup.rglob("*"), again, again / "jobs.db", *again.glob("[or]*s/**/*")]
    assert [path for path in made if path.stat().st_mode & 0o077] == []


def test_killed_at_any_step_it_leaves_a_whole_backup_that_the_next_run_completes(
    store, backup, tmp_path, monkeypatch
):
    old = add(store, "delivered")
    create(store.settings, backup)
    retention.apply(store)
    new = add(store, "queued")
    with states_at_each_sync(backup, monkeypatch) as states:
        create(store.settings, backup)
    seen = set()
    for state in states:
        assert conditions(state) == {"intact"}
        again = restored(state, tmp_path / f"from-{state.name}")
        seen.add(bool(queries.job(again, old.id).instance.original))
        assert bool(queries.job(again, new.id)) == (state / new.instance.original.key).exists()
        create(store.settings, state)
        assert images(state) == images(store.disk.root)
    assert seen == {True, False}


def test_a_first_backup_that_was_cut_short_is_not_restored_and_is_continued(store, backup, tmp_path):
    add(store)
    with pytest.raises(ZeroDivisionError):
        create(store.settings, backup, on_file=lambda: 1 / 0)
    with pytest.raises(BackupError, match="did not finish"):
        restored(backup, tmp_path / "again")
    assert create(store.settings, backup).copied_files == 1


@pytest.mark.parametrize("harm", [lambda path: path.write_bytes(b"rot"), os.unlink])
def test_a_damaged_source_never_replaces_a_good_copy(store, backup, harm):
    job = add(store)
    create(store.settings, backup)
    harm(path_of(store, job.instance.original))
    for verify in (False, True):
        made = create(store.settings, backup, verify=verify)
        assert [(each.file, is_safe) for each, is_safe in made.damaged.items()] == [
            (job.instance.original.key, True)
        ]
        assert conditions(backup) == {"intact"}


def test_a_damaged_source_with_no_good_copy_is_named_and_the_rest_is_backed_up(store, backup):
    job = add(store)
    damage(path_of(store, job.instance.original))
    assert list(create(store.settings, backup).damaged.values()) == [False]
    assert images(backup) == images(store.disk.root)
    damage(path_of(store, job.instance.original))  # which replaces it
    assert create(store.settings, backup).damaged == {}
    assert conditions(backup) == {"intact"}


def test_a_damaged_copy_is_replaced(store, backup, monkeypatch):
    job = add(store)
    create(store.settings, backup)
    for harmed in (job.instance.original.key, "*.db"):
        damage(next(backup.glob(harmed)))
        assert "changed" in conditions(backup)
        create(store.settings, backup)
        assert conditions(backup) == {"intact"}
    # Decay leaves no trace in a file's times.
    monkeypatch.setattr(copies, "_copy_stamp", lambda _: "as ever")
    create(store.settings, backup)
    damage(backup / job.instance.original.key)
    assert [create(store.settings, backup, verify=each).copied_files for each in (False, True)] == [0, 1]
    damage(backup / job.instance.original.key)
    monkeypatch.setattr(copies, "TRUSTED_SECONDS", 0)
    assert create(store.settings, backup).copied_files == 1


def test_files_are_deleted_while_others_are_copied_but_not_while_the_database_is(store, backup, monkeypatch):
    emptied = []
    for _ in range(2):
        add(store, "delivered")

    def apply_retention():
        emptied.append((retention.apply(store), len(images(store.disk.root))))

    def work_once():
        if not emptied:
            apply_retention()
            add(store, "delivered")

    after_snapshots(monkeypatch, apply_retention)
    made = create(store.settings, backup, on_file=work_once)
    assert (emptied, made.jobs, made.damaged) == ([(2, 0), (1, 2)], 3, {})
    assert images(backup) == images(store.disk.root)
    deletions.purge(store)
    assert images(store.disk.root) == {}


def test_deletions_wait_for_the_database_to_be_taken_on_its_first_run_too(store, backup, monkeypatch):
    job = add(store, "delivered")
    after_snapshots(monkeypatch, lambda: retention.apply(store))
    made = create(store.settings, backup)
    assert path_of(store, job.instance.original).exists()
    assert (made.jobs, made.files, made.damaged, conditions(backup)) == (1, 2, {}, {"intact"})


def test_every_file_in_the_catalog_is_backed_up_and_a_mask_is_checked_too(store, backup, monkeypatch):
    monkeypatch.setattr(recorded_files, "_BATCH", 2)
    job, *_ = [add(store) for _ in range(5)]
    (path := store.disk.scratch_path()).write_bytes(b"mask")
    mask = replacements.described(job, FileRole.MASK, path, key_for("masks", job.id))
    store.storage.put(path, mask.key)
    with store.database.writing() as connection:
        changes.add_files(connection, [mask])
    assert create(store.settings, backup).files == 11
    assert images(backup) == images(store.disk.root)
    damage(backup / mask.key)
    assert "changed" in conditions(backup)


def test_an_old_original_that_no_job_names_is_backed_up_and_gets_a_job(store, backup, tmp_path):
    other = Store.open(settings(tmp_path / "other"))
    lost, arriving = add(other, "queued"), add(other, "queued")
    shutil.copytree(other.disk.root / "originals", store.disk.root / "originals")
    os.utime(path_of(store, lost.instance.original), (0, 0))
    create(store.settings, backup)
    again = restored(backup, tmp_path / "again")
    assert [bool(queries.job(again, job.id)) for job in (lost, arriving)] == [True, False]


def test_the_backup_of_another_store_or_of_a_later_state_is_not_overwritten(store, backup, tmp_path):
    add(store)
    create(store.settings, tmp_path / "earlier")
    add(store)
    create(store.settings, backup)
    before = {path: path.read_bytes() for path in backup.rglob("*.*")}
    others = {
        "another store; choose": Store.open(settings(tmp_path / "other")).settings,
        "is a backup of another": settings(first_release(tmp_path / "old")),
        "never had": restored(tmp_path / "earlier", tmp_path / "rolled-back").settings,
    }
    for cause, other in others.items():
        with pytest.raises(BackupError, match=cause):
            create(other, backup)
    assert {path: path.read_bytes() for path in backup.rglob("*.*")} == before


def test_what_is_no_store_or_no_place_for_a_backup_is_refused(store, backup, tmp_path):
    (tmp_path / "letters").mkdir()
    (tmp_path / "letters/one.txt").touch()
    for data, target, cause in (
        (store.disk.root, tmp_path / "letters", "neither empty nor a backup"),
        (store.disk.root, store.disk.root / "backup", "outside each other"),
        (tmp_path / "typo", backup, "no store"),
    ):
        with pytest.raises(BackupError, match=cause):
            create(settings(data), target)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "letters"]
    create(store.settings, backup)
    with folder.locked(backup, writing=False), pytest.raises(BackupError, match="is using"):
        create(store.settings, backup)
    with pytest.raises(DatabaseError, match="is a backup"):
        Store.open(settings(backup))
