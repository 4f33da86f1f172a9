"""Indexing what is stored already, and following `store.index_patients` when it changes.

An instance leaves the backlog in the transaction that indexes it, so the work goes on where it was stopped.
"""

from collections.abc import Collection
from contextlib import suppress

from sqlalchemy import delete, func, select

from workers import logs
from workers.catalog import changes, reading, resolver, state_records, versions
from workers.catalog.index import entries, extraction
from workers.catalog.index.entries import Attributes, Parents
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.connection import storable
from workers.database.tables import (
    index_backlog,
    index_instances,
    index_patients,
    index_series,
    index_studies,
    index_unread_series,
    instances,
)
from workers.dicom import references
from workers.dicom.errors import DicomError
from workers.pipeline.models.report import Fidelity

_BATCH = 50
"""Instances in one transaction: few enough that a sender, who waits for it on SQLite, does not notice."""


def size(store: Store) -> int:
    with store.database.reading() as connection:
        return connection.scalar(select(func.count()).select_from(index_backlog)) or 0


def is_empty(store: Store) -> bool:
    with store.database.reading() as connection:
        return connection.scalar(select(index_backlog.c.instance).limit(1)) is None


def follow_setting(store: Store) -> None:
    """Queue the studies whose patient the index lacks, if `store.index_patients` is on. Nothing is erased."""
    if store.settings.store.index_patients:
        _enqueue_studies_without_patient(store)


def step(store: Store, only: Collection[int] | None = None) -> int:
    """Index the oldest instances of the backlog, so that the first values stand, as they do on arrival.

    Returns how many it took. Whoever has just made instances current names them in `only`, and need not wait.
    """
    waiting = select(index_backlog.c.instance).order_by(index_backlog.c.instance)
    waiting = waiting.limit(_BATCH) if only is None else waiting.where(index_backlog.c.instance.in_(only))
    with store.database.reading() as connection:
        batch = resolver.where(connection, instances.c.number.in_(connection.scalars(waiting).all()))
    if not batch:
        return 0
    read, studies = (
        {each.number: _read(store, each) for each in batch},
        {each.study_instance_uid for each in batch},
    )
    with store.database.writing() as connection:
        entries.lock_studies(connection, studies)
        done = delete(index_backlog).where(index_backlog.c.instance.in_(read))
        still_due = set(
            connection.scalars(done.returning(index_backlog.c.instance))
        )  # retention may have come
        for instance in (each for each in batch if each.number in still_due):
            entries.add(store, connection, instance, read[instance.number], parents=Parents.FILL)
        entries.remove_empty(connection, studies)
    return len(batch)


def obey_unread_notes(store: Store) -> None:
    """Obey the rejection notes that 0.2.0 or 0.1.0 stored. Those not yet read have no patient's digest."""
    is_unread = (
        instances.c.sop_class_uid == references.KEY_OBJECT_SELECTION,
        instances.c.patient_digest.is_(None),
    )
    with store.database.reading() as connection:
        notes = resolver.where(connection, instances.c.state == State.CURRENT, *is_unread)
    for note in notes:
        with suppress(DamagedError, GoneError, DicomError), reading.attributes(store, note) as file:
            uids = [storable(uid) for uid in references.rejected_uids(file)]
            with store.database.writing() as connection:
                versions.lock_uids(connection, uids)
                if uids and resolver.where(connection, instances.c.number == note.number, *is_unread):
                    versions.reject(store, connection, note, uids)
                changes.change(connection, note, patient_digest=extraction.patient_digest(file))
    state_records.write_pending(store)


def has_unread_series(store: Store) -> bool:
    with store.database.reading() as connection:
        return connection.scalar(select(index_unread_series.c.series).limit(1)) is not None


def read_performers(store: Store) -> int:
    """Index the performing physicians of the newest series that lack them. Return how many it took.

    These series are searched by every other key meanwhile, so they are no part of the backlog.
    """
    if not store.settings.store.index_patients:
        return 0
    unread = index_unread_series.c.series
    first = select(func.min(index_instances.c.instance)).where(index_instances.c.series == unread)
    with store.database.reading() as connection:
        batch = connection.execute(
            select(unread, first.scalar_subquery()).order_by(unread.desc()).limit(_BATCH)
        ).all()
        found = resolver.where(connection, instances.c.number.in_([number for _, number in batch if number]))
    if not batch:
        return 0
    read = {each.number: _read(store, each).parents[0]["performer"] for each in found}
    their_studies = select(index_instances.c.instance, index_series.c.study).join_from(
        index_instances, index_series
    )
    with store.database.writing() as connection:
        entries.lock_studies(connection, {each.study_instance_uid for each in found})
        for number, study in connection.execute(
            their_studies.where(index_instances.c.instance.in_(read))
        ).all():
            entries.add_performers(connection, study, read[number])
        connection.execute(delete(index_unread_series).where(unread.in_([series for series, _ in batch])))
    return len(batch)


def _read(store: Store, instance: StoredInstance) -> Attributes:
    try:
        with reading.attributes(store, resolver.shown(instance, Fidelity.LOSSLESS)) as file:
            attributes = Attributes(file, with_patient=store.settings.store.index_patients)
            _ = attributes.parents  # while the file is open
    except (DamagedError, GoneError, DicomError, OSError) as error:
        logs.warning(
            "a stored file cannot be read for the index", job=instance.id, cause=type(error).__name__
        )
        return Attributes(None, with_patient=False)
    return attributes


def _enqueue_studies_without_patient(store: Store) -> None:
    known = select(index_patients.c.study).where(index_patients.c.study == index_series.c.study).exists()
    theirs = select(index_instances.c.instance).join(index_series).where(~known)
    with store.database.writing() as connection:
        entries.enqueue(store, connection, instances.c.number.in_(theirs))


def holds_unused_patients(store: Store) -> bool:
    """Return whether the database still has names and IDs although `store.index_patients` is off."""
    with store.database.reading() as connection:
        held = connection.scalar(select(index_patients.c.study).limit(1))
    return held is not None and not store.settings.store.index_patients


def erase_patients(store: Store, actor: str) -> None:
    """Erase patients' names and IDs from the index, from the database's files and from its statistics."""
    with store.database.writing() as connection:
        if store.database.is_sqlite:
            connection.execute(delete(index_patients))
        else:  # TRUNCATE would leave the commonest values in pg_stats
            index_patients.drop(connection)
            index_patients.create(connection)
        parted = select(index_studies.c.uid).where(index_studies.c.part > 0)  # their parts become one again
        entries.enqueue(store, connection, instances.c.study_instance_uid.in_(parted))
        audit_log.add(connection, actor, "erase-patient-index", "store")
    store.database.wipe_deleted_rows()
