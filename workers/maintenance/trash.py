"""Deleting by an administrator's act. What is deleted waits in the trash for `store.trash_days`."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, Connection, Text, cast, delete, func, select, update

from workers.catalog import changes, deletions, resolver, state_records, versions
from workers.catalog.deletions import Reason
from workers.catalog.index import backlog
from workers.catalog.records import Flag, State, StoredInstance
from workers.catalog.store import Store
from workers.database import audit_log, tables
from workers.database.connection import now
from workers.database.tables import instances, jobs
from workers.forwarding import deliveries
from workers.jobs import actions, queries
from workers.jobs.records import JobState
from workers.maintenance import retention
from workers.maintenance.retention import DAY_SECONDS

_BATCH = 200
_STOPPED = "its instance was deleted"
_journal = tables.deletions
_IN_TRASH = _journal.c.reason == Reason.TRASH


class NoSuchEntryError(LookupError):
    def __init__(self) -> None:
        super().__init__("the trash has no such entry")


@dataclass(frozen=True)
class Entry:
    """What one act of deleting took of one study."""

    id: str
    deleted_at: float
    erased_at: float
    study_instance_uid: str
    accession_number: str
    study_description: str
    instances: int


def move_in(
    store: Store, batches: Iterable[Sequence[StoredInstance]], actor: str, address: str | None = None
) -> int:
    """Move instances to the trash, with their other versions and their trials. Return how many."""
    entries, count = defaultdict[str, str](lambda: uuid.uuid4().hex), 0
    for batch in batches:
        with store.database.writing() as connection:
            deleted = _locked_with_other_versions(connection, batch)
            for instance, entry in ((each, entries[study]) for each, study in deleted):
                _stop_work(store, connection, instance)
                listed = {"key": f"trash/{instance.id}", "instance": instance.number, "state": instance.state}
                connection.execute(
                    _journal.insert(),
                    listed | {"entry": entry, "reason": Reason.TRASH, "due_at": now(connection)},
                )
            versions.set_state(store, connection, [each for each, _ in deleted], State.DELETED)
            if deleted:
                audit_log.add(connection, actor, "delete", *(each.id for each, _ in deleted), address=address)
        count += len(deleted)
        state_records.write_pending(store)
    empty(store)
    return count


def entries(store: Store) -> list[Entry]:
    """Return what the trash holds, the last deleted first."""
    texts = (instances.c.study_instance_uid, instances.c.accession_number, instances.c.study_description)
    columns = (
        _journal.c.entry,
        deleted_at := func.max(_journal.c.due_at),
        *map(func.max, texts),
        func.count(),
    )
    query = (
        select(*columns)
        .join_from(_journal, instances, _journal.c.instance == instances.c.number)
        .where(_IN_TRASH)
    )
    with store.database.reading() as connection:
        rows = connection.execute(query.group_by(_journal.c.entry).order_by(deleted_at.desc())).all()
    kept_seconds = store.settings.store.trash_days * DAY_SECONDS
    return [Entry(entry, at, at + kept_seconds, *rest) for entry, at, *rest in map(list, rows)]


def restore(store: Store, entry: str, actor: str, address: str | None = None) -> int:
    """Give an entry's instances the states that they had. Return how many they are."""
    count = 0
    while True:
        with store.database.writing() as connection:
            batch = _locked_batch(connection, _journal.c.entry == entry)
            for instance, state in batch:
                _put_back(store, connection, instance, state)
            if batch:
                audit_log.add(connection, actor, "restore", *(each.id for each, _ in batch), address=address)
        if not batch:
            break
        count += len(batch)
        state_records.write_pending(store)
        backlog.step(store, [each.number for each, _ in batch])
    if not count:
        raise NoSuchEntryError
    return count


def empty(store: Store, entry: str | None = None, actor: str = "trash", address: str | None = None) -> int:
    """Erase an entry now, or else all that has been in the trash long enough. Return how many instances."""
    cutoff, count = store.database.now() - store.settings.store.trash_days * DAY_SECONDS, 0
    which = _journal.c.due_at <= cutoff if entry is None else _journal.c.entry == entry
    with store.database.reading() as connection:
        is_any = connection.scalar(select(_journal.c.key).where(_IN_TRASH, which).limit(1))
    while is_any:
        with store.database.writing() as connection:
            if not (batch := [each for each, _ in _locked_batch(connection, which)]):
                break
            _erase(store, connection, batch)
            audit_log.add(connection, actor, "erase", *(each.id for each in batch), address=address)
        count += len(batch)
    if count:
        deletions.purge(store)
        store.database.wipe_deleted_rows()
    elif entry is not None:
        raise NoSuchEntryError
    return count


def delete_old_trials(store: Store) -> int:
    """Erase the trials that ended more than `retention.trials_days` ago. Return how many."""
    if (days := store.settings.retention.trials_days) is None:
        return 0
    ended = select(jobs.c.number).where(
        jobs.c.finished_at <= store.database.now() - days * DAY_SECONDS, jobs.c.number == instances.c.number
    )
    count = 0
    while True:
        with store.database.reading() as connection:
            found = resolver.where(connection, instances.c.state == State.TRIAL, ended.exists(), limit=_BATCH)
        if not found:
            return count
        with store.database.writing() as connection:
            old = [each for each in _locked(connection, found) if each.state is State.TRIAL]
            _erase(store, connection, old)
            audit_log.add(connection, "retention", "erase", *(each.id for each in found))
        deletions.purge(store)
        count += len(old)


def _locked(connection: Connection, found: Sequence[StoredInstance]) -> list[StoredInstance]:
    """Return these instances as they are once nobody else can change them."""
    numbers = [each.number for each in found]
    connection.execute(
        select(jobs.c.number).where(jobs.c.number.in_(numbers)).order_by(jobs.c.number).with_for_update()
    )
    versions.lock_uids(connection, versions.uids_of(found))
    return resolver.where(connection, instances.c.number.in_(numbers))


def _locked_with_other_versions(
    connection: Connection, batch: Sequence[StoredInstance]
) -> list[tuple[StoredInstance, str]]:
    """Return each instance to delete, with the study under whose entry it goes.

    A conflict in another study stays, since it may be another patient's image.
    """
    answering = {each.sop_instance_uid: each for each in batch if each.state.answers}
    studies = {each.number: each.study_instance_uid for each in batch}
    found = {each.number: each for each in batch}
    for other in resolver.where(connection, instances.c.sop_instance_uid.in_(answering)):
        main = answering[other.sop_instance_uid]
        is_same_image = (
            other.state is not State.CONFLICT and other.pixels_digest == main.pixels_digest is not None
        )
        if is_same_image or other.study_instance_uid == main.study_instance_uid:
            found[other.number], studies[other.number] = other, main.study_instance_uid
    locked = _locked(connection, list(found.values()))
    return [(each, studies[each.number]) for each in locked if each.state is not State.DELETED]


def _locked_batch(connection: Connection, which: ColumnElement[bool]) -> list[tuple[StoredInstance, State]]:
    """Take some instances off the trash's list. Return each with the state that it had."""
    listed = connection.scalars(
        select(_journal.c.instance).where(_IN_TRASH, which).order_by(_journal.c.instance).limit(_BATCH)
    ).all()
    found = _locked(connection, resolver.where(connection, instances.c.number.in_(listed)))
    taken = (
        delete(_journal)
        .where(_IN_TRASH, _journal.c.instance.in_(listed))
        .returning(_journal.c.instance, _journal.c.state)
    )
    states = {row.instance: State(row.state) for row in connection.execute(taken)}
    return [(each, states[each.number]) for each in found if each.number in states]


def _stop_work(store: Store, connection: Connection, instance: StoredInstance) -> None:
    job = queries.read(connection, instance.id)
    if job and job.state in (JobState.QUEUED, JobState.RUNNING):
        actions.stop(store, connection, job, _STOPPED)
    deliveries.hold(connection, instance.id)


def _put_back(store: Store, connection: Connection, instance: StoredInstance, state: State) -> None:
    """Its UID may have come again meanwhile, and then that version goes on answering."""
    if state.answers:
        others = resolver.versions(connection, instance.sop_instance_uid)
        state = versions.answering_state(connection, instance.sop_instance_uid)
        if newer := next((each for each in others if each.state.answers), None):
            is_same = (
                newer.original_sha256 == instance.original_sha256
                or newer.pixels_digest == instance.pixels_digest is not None
            )
            state = State.SUPERSEDED if is_same else State.CONFLICT
            changes.change(connection, instance, flag=instance.flag if is_same else Flag.UID_CONFLICT)
    versions.set_state(store, connection, [instance], state)
    job = queries.read(connection, instance.id)
    if job and job.state is JobState.CANCELLED and job.reason == _STOPPED:
        actions.requeue(connection, job)
    if state is State.SUPERSEDED:
        deliveries.withdraw(connection, instance.id)
    elif job and job.state is JobState.DONE:
        deliveries.release(connection, [job.instance], store.settings.destinations)


def _erase(store: Store, connection: Connection, erased: Sequence[StoredInstance]) -> None:
    numbers, studies = [each.number for each in erased], {each.study_instance_uid for each in erased}
    changes.drop_files(store, connection, [file for each in erased for file in each.files])
    retention.remove_jobs(store, connection, [each.id for each in erased])
    connection.execute(delete(tables.rejections).where(tables.rejections.c.note.in_(numbers)))
    for column in (instances.c.derived_from, instances.c.number):
        connection.execute(delete(instances).where(column.in_(numbers)))
    left = connection.scalars(
        select(instances.c.study_instance_uid).where(instances.c.study_instance_uid.in_(studies)).distinct()
    )
    # A pull keeps its counts, and forgets which study they were of.
    pulled = tables.pull_studies
    theirs = pulled.c.study_instance_uid.in_(studies - set(left))
    connection.execute(
        delete(tables.pull_instances).where(
            tables.pull_instances.c.study.in_(select(pulled.c.number).where(theirs))
        )
    )
    forgotten = {
        "study_instance_uid": "erased " + cast(pulled.c.number, Text),
        "accession_number": "",
        "study_date": "",
    }
    connection.execute(update(pulled).where(theirs, pulled.c.state != "pending").values(forgotten))
