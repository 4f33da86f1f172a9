"""The journal of deletions: wherever a process dies, no file stays behind and none that is needed goes."""

import multiprocessing
import os
import signal

import pytest
from sqlalchemy import update

from tests.support.product.stores import add, claim, finish, images, rows, with_result
from workers.catalog import deletions
from workers.catalog.records import FileRole
from workers.database import tables
from workers.jobs import leases, queries, replacements
from workers.jobs.replacements import OvertakenError
from workers.maintenance import audit, retention
from workers.settings.store import Retention
from workers.storage.disk import deletions_paused
from workers.storage.folder import Folder


@pytest.fixture
def store(new_store):
    made = new_store()
    return made.under(made.settings.model_copy(update={"retention": Retention(results_days=0)}))


def keys(job):
    return {file.key for file in job.instance.files}


def on_disk(store):
    return set(images(store.disk.root))


def left_after_purge(store):
    deletions.purge(store)
    return on_disk(store)


def staged(store, job):
    (path := store.disk.scratch_path()).write_bytes(b"staged")
    return replacements.staged(store, job, FileRole.RESULT, path)


def run_out(store):
    with store.database.writing() as connection:
        connection.execute(update(tables.deletions).values(due_at=1))


def abandon(store):
    with store.database.writing() as connection:
        deletions.abandon_staged(connection, 1)


@pytest.mark.parametrize("unlinked", [0, 1, 2])
def test_a_kill_between_retentions_commit_and_its_last_unlink_leaves_no_file_after_the_next_purge(
    store, unlinked
):
    gone, stays = add(store, "delivered"), add(store)

    def apply_until_killed(delete=Folder.delete):
        Folder.delete = lambda folder, *due: (
            delete(folder, *due[:unlinked]),
            os.kill(os.getpid(), signal.SIGKILL),
        )
        retention.apply(store)

    store.database.engine.dispose()
    (child := multiprocessing.get_context("fork").Process(target=apply_until_killed)).start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    assert (keys(queries.job(store, gone.id)), len(on_disk(store) & keys(gone))) == (set(), 2 - unlinked)
    assert left_after_purge(store) == keys(stays)
    assert rows(store)["deletions"] == []


def test_a_transaction_that_is_undone_deletes_nothing(store):
    job = add(store)

    def drop_and_fail():
        with store.database.writing() as connection:
            deletions.drop(store, connection, keys(job))
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        drop_and_fail()
    assert left_after_purge(store) == keys(job)


def test_a_file_that_waits_for_a_backup_is_no_stray_and_goes_afterwards(store):
    job = add(store, "delivered")
    for key in keys(job):
        os.utime(store.disk.root / key, (0, 0))
    with deletions_paused(store.disk.root):
        assert retention.apply(store) == 1
        assert left_after_purge(store) == keys(job)
        assert list(audit.check_all(store)) == []
    assert left_after_purge(store) == set()


def test_a_staged_file_outlasts_a_purge_and_stays_once_it_is_taken(store):
    job = add(store)
    file = staged(store, job)
    assert left_after_purge(store) == keys(job) | {file.key}
    with store.database.writing() as connection:
        assert deletions.withdraw(connection, file.key)
    run_out(store)
    assert left_after_purge(store) == keys(job) | {file.key}


@pytest.mark.parametrize("give_up", [run_out, abandon])
def test_a_staged_file_that_is_given_up_cannot_be_taken_though_it_is_still_there(store, give_up):
    job = add(store)
    file = staged(store, job)
    give_up(store)
    with deletions_paused(store.disk.root):
        assert file.key in left_after_purge(store)
        with pytest.raises(OvertakenError), replacements.changing(store, job, file):
            pass
    assert left_after_purge(store) == keys(job)
    assert queries.job(store, job.id) == job


@pytest.mark.parametrize("is_known_dead", [True, False], ids=["known to be dead", "its lease ran out"])
def test_the_result_of_a_worker_that_died_is_deleted_when_its_lease_is_expired(store, is_known_dead):
    job, other = add(store, "queued"), add(store, "queued")
    lost, living = with_result(store, claim(store, job, "dead")), with_result(store, claim(store, other))
    assert leases.expire(store) == []
    assert lost.result.key in left_after_purge(store)
    if not is_known_dead:
        with store.database.writing() as connection:
            connection.execute(update(tables.jobs).filter_by(id=job.id).values(lease_until=1))
    assert [each.id for each in leases.expire(store, "dead" if is_known_dead else None)] == [job.id]
    finish(store, job)
    assert left_after_purge(store) == keys(queries.job(store, job.id)) | keys(other) | {living.result.key}
    assert lost.result.key not in on_disk(store)
