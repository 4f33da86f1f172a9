"""Indexing what is stored already, and following `store.index_patients` when it changes.

A job leaves the backlog in the transaction that indexes it, so the work goes on wherever it was stopped.
"""

from sqlalchemy import delete, func, select

from workers import logs
from workers.catalog import originals
from workers.catalog.index import entries
from workers.catalog.index.entries import Attributes
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.tables import index_backlog, index_instances, index_patients, index_series, jobs
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.jobs.records import Job

_BATCH = 50
"""Jobs in one transaction: few enough that a sender, who waits for it on SQLite, does not notice."""


def size(store: Store) -> int:
    with store.database.reading() as connection:
        return connection.scalar(select(func.count()).select_from(index_backlog)) or 0


def is_empty(store: Store) -> bool:
    with store.database.reading() as connection:
        return connection.scalar(select(index_backlog.c.job).limit(1)) is None


def follow_setting(store: Store) -> None:
    """Queue the studies whose patient the index lacks, if `store.index_patients` is on. Nothing is erased."""
    if store.settings.store.index_patients:
        _enqueue_studies_without_patient(store)


def step(store: Store) -> int:
    """Index the oldest jobs of the backlog, so that the first values stand, as they do on arrival.

    Returns how many it took.
    """
    waiting = select(index_backlog.c.job).order_by(index_backlog.c.job).limit(_BATCH)
    with store.database.reading() as connection:
        numbers = connection.scalars(waiting).all()
        if not numbers:
            return 0
        batch = [Job.of(row) for row in connection.execute(select(jobs).where(jobs.c.number.in_(numbers)))]
    read = {job.number: _read(store, job) for job in batch}
    with store.database.writing() as connection:
        locked = select(jobs).where(jobs.c.number.in_(numbers)).order_by(jobs.c.number)
        taken = [Job.of(row) for row in connection.execute(locked.with_for_update(skip_locked=True))]
        entries.lock_studies(store, connection, [job.study_instance_uid for job in taken])
        done = delete(index_backlog).where(index_backlog.c.job.in_([job.number for job in taken]))
        still_due = set(connection.scalars(done.returning(index_backlog.c.job)))  # retention may have come
        for job in taken:
            if job.number in still_due and (job.original_file or job.result_file):
                entries.add(store, connection, job, read[job.number], fill=True)
    return len(taken)


def _read(store: Store, job: Job) -> Attributes:
    def read(job: Job) -> Attributes:
        file = originals.exact_file(store, job)
        path = file.path if file else store.files.path(job.result_file or "")
        with Instance(path, scratch=store.files.scratch) as instance:
            attributes = Attributes(instance, with_patient=store.settings.store.index_patients)
            _ = attributes.parents  # while the file is open
        return attributes

    try:
        return originals.following(store, job, read)
    except (DicomError, OSError) as error:
        logs.warning("a stored file cannot be read for the index", job=job.id, cause=type(error).__name__)
        return Attributes(None, with_patient=False)


def _enqueue_studies_without_patient(store: Store) -> None:
    series, instances = index_series.c, index_instances.c
    known = select(index_patients.c.study).where(index_patients.c.study == series.study).exists()
    first = select(func.min(instances.job)).where(instances.series == series.number, ~known)
    with store.database.writing() as connection:
        entries.enqueue(store, connection, jobs.c.number.in_(first.group_by(series.study)))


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
        audit_log.add(connection, actor, "erase-patient-index", "store")
    if store.database.is_sqlite:  # it overwrites what is deleted, once its log is written back
        with store.database.reading() as connection:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
