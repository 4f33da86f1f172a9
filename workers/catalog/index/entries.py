"""Adding to the index and removing from it, in the transaction that records or deletes a job's files."""

import hashlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache, cached_property

from sqlalchemy import ColumnElement, Connection, Insert, Table, bindparam, delete, func, or_, select

from workers.catalog.index import extraction
from workers.catalog.index.extraction import Values
from workers.catalog.store import Store
from workers.database.connection import Database
from workers.database.tables import index_backlog as backlog
from workers.database.tables import index_instances as instances
from workers.database.tables import index_patients as patients
from workers.database.tables import index_requests as requests
from workers.database.tables import index_series as series
from workers.database.tables import index_studies as studies
from workers.database.tables import jobs
from workers.dicom.instance import Instance
from workers.jobs.records import Channel, Job

HAS_FILE = or_(jobs.c.original_file.is_not(None), jobs.c.result_file.is_not(None))
_STUDY_LOCKS = 0x696E6478
_SERIES = select(series.c.number).where(
    series.c.study == studies.c.number,
    studies.c.uid == bindparam("study"),
    series.c.uid == bindparam("series"),
)


class Attributes:
    """An instance's rows. Those of its series and study are read only if they are needed."""

    def __init__(self, instance: Instance | None, *, with_patient: bool) -> None:
        """With no instance, as for a damaged file, only what its job records is indexed."""
        self._source, self._with_patient = instance, with_patient
        self.instance = extraction.row(instance, instances)

    @cached_property
    def parents(self) -> "Parents":
        return Parents(
            extraction.row(self._source, patients) if self._with_patient else None,
            extraction.row(self._source, studies),
            extraction.row(self._source, series),
            extraction.requests(self._source),
        )


@dataclass(frozen=True)
class Parents:
    patient: Values | None
    study: Values
    series: Values
    requests: list[Values]


def add(
    store: Store, connection: Connection, job: Job, attributes: Attributes, *, fill: bool = False
) -> None:
    """In a known series it costs two statements. With `fill`, it also adds what that and its study lack."""
    if job.door is Channel.TRIAL or not job.study_instance_uid:
        return
    lock_studies(store, connection, [job.study_instance_uid], shared=True)
    uids = {"study": job.study_instance_uid, "series": job.series_instance_uid}
    number = None if fill else connection.scalar(_SERIES, uids)
    if number is None:
        number = _add_parents(store.database, connection, job, attributes.parents)
    identity = {"job": job.number, "series": number, "uid": job.sop_instance_uid}
    connection.execute(_add_instance(store.database), identity | attributes.instance)


def remove(store: Store, connection: Connection, gone: Collection[Job]) -> None:
    """For jobs that have just lost their last file. A later job of the same UID is queued to take over."""
    study_uids, numbers = {job.study_instance_uid for job in gone}, [job.number for job in gone]
    lock_studies(store, connection, study_uids)
    connection.execute(delete(backlog).where(backlog.c.job.in_(numbers)))
    connection.execute(delete(instances).where(instances.c.job.in_(numbers)))
    enqueue(store, connection, jobs.c.sop_instance_uid.in_([job.sop_instance_uid for job in gone]))
    touched = select(studies.c.number).where(studies.c.uid.in_(study_uids))
    no_instance = ~select(instances.c.job).where(instances.c.series == series.c.number).exists()
    empty = connection.scalars(select(series.c.number).where(series.c.study.in_(touched), no_instance)).all()
    connection.execute(delete(requests).where(requests.c.series.in_(empty)))
    connection.execute(delete(series).where(series.c.number.in_(empty)))
    no_series = ~select(series.c.number).where(series.c.study == studies.c.number).exists()
    empty = connection.scalars(touched.where(no_series)).all()
    connection.execute(delete(patients).where(patients.c.study.in_(empty)))
    connection.execute(delete(studies).where(studies.c.number.in_(empty)))


def enqueue(store: Store, connection: Connection, *which: ColumnElement[bool]) -> None:
    """Have the files of these jobs read for the index."""
    chosen = select(jobs.c.number).where(jobs.c.door != Channel.TRIAL, HAS_FILE, *which)
    connection.execute(store.database.upsert(backlog).from_select(["job"], chosen).on_conflict_do_nothing())


def lock_studies(store: Store, connection: Connection, uids: Iterable[str], *, shared: bool = False) -> None:
    """So that no series is removed as empty while it gains an instance. SQLite's writers take turns."""
    if store.database.is_sqlite:
        return
    lock = func.pg_advisory_xact_lock_shared if shared else func.pg_advisory_xact_lock
    for key in sorted({int.from_bytes(hashlib.sha256(uid.encode()).digest()[:3]) for uid in uids}):
        connection.execute(select(lock(_STUDY_LOCKS, key)))


def _add_parents(database: Database, connection: Connection, job: Job, parents: Parents) -> int:
    """Gives the series' number."""
    recorded = {"accession_number": job.accession_number, "description": job.study_description}
    values = parents.study | {name: parents.study[name] or text or None for name, text in recorded.items()}
    study = connection.scalar(_fill(database, studies, "uid"), values | {"uid": job.study_instance_uid})
    if parents.patient:
        connection.execute(_add_patient(database), parents.patient | {"study": study})
    values = {"study": study, "uid": job.series_instance_uid, "modality": job.modality or None}
    number: int = connection.execute(
        _fill(database, series, "study", "uid"), parents.series | values
    ).scalar_one()
    if items := [each | {"series": number, "item": item} for item, each in enumerate(parents.requests)]:
        connection.execute(database.upsert(requests).on_conflict_do_nothing(), items)
    return number


@cache
def _fill(database: Database, table: Table, *unique: str) -> Insert:
    """The first value of each attribute stands."""
    add = database.upsert(table)
    filled = {c.name: func.coalesce(c, add.excluded[c.name]) for c in table.columns if c.nullable}
    return add.on_conflict_do_update(index_elements=unique, set_=filled).returning(table.c.number)


@cache
def _add_patient(database: Database) -> Insert:
    """Whole, so that two patients under one Study UID are never mixed into a third."""
    add = database.upsert(patients)
    unknown = patients.c.patient_id.is_(None) & patients.c.name.is_(None)
    return add.on_conflict_do_update(index_elements=["study"], set_=dict(add.excluded), where=unknown)


@cache
def _add_instance(database: Database) -> Insert:
    add = database.upsert(instances)
    is_first = add.excluded.job <= instances.c.job
    return add.on_conflict_do_update(
        index_elements=["series", "uid"], set_=dict(add.excluded), where=is_first
    )
