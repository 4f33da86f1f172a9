"""Reading jobs."""

from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, bindparam, literal, or_, select, update

from workers.catalog import damage, resolver
from workers.catalog.records import Flag, State
from workers.catalog.store import Store
from workers.database.tables import deliveries, instances, jobs
from workers.forwarding.records import DeliveryState
from workers.jobs.records import SELECTED, Compaction, Job, JobState

_BY_ID = SELECTED.where(jobs.c.id == bindparam("id"))
COLUMNS = {column.name: column for column in (*instances.c, *jobs.c)}
"""Those of `WITH_INSTANCES`. A name that both tables have is the job's."""
_FEW_DELIVERIES = 4000


@dataclass(frozen=True)
class JobFilter:
    """Every condition that is set must hold."""

    state: JobState | None = None
    modality: str | None = None
    profile: str | None = None
    sender: str | None = None
    flag: Flag | None = None
    compaction: Compaction | None = None
    instance_state: State | None = None
    damaged: bool = False
    delivery: DeliveryState | None = None
    since: float | None = None
    until: float | None = None
    search: str | None = None
    """A whole accession number, job id, or study, series or instance UID."""
    studies: Select[str] | None = None
    """The job's study is among these."""

    def conditions(self, store: Store) -> list[ColumnElement[bool]]:
        equal = ("state", "modality", "profile", "sender", "flag", "compaction")
        found = [COLUMNS[name] == value for name in equal if (value := getattr(self, name))]
        found.append(instances.c.state + "" != State.DELETED)
        if self.instance_state:
            found.append(instances.c.state == self.instance_state)
        if self.damaged:
            found.append(jobs.c.number.in_(damage.DAMAGED_INSTANCES))
        if self.delivery:
            found.append(_has_delivery(store, self.delivery))
        if self.studies is not None:
            found.append(instances.c.study_instance_uid.in_(self.studies))
        if self.since is not None:
            found.append(jobs.c.created_at >= self.since)
        if self.until is not None:
            found.append(jobs.c.created_at < self.until)
        if self.search:
            named = (
                instances.c[name] == self.search
                for name in ("id", "accession_number", "study_instance_uid", "series_instance_uid")
            )
            found.append(or_(*named, resolver.has_uid([self.search])))
        return found


def _has_delivery(store: Store, state: DeliveryState) -> ColumnElement[bool]:
    """A few are quickest found from the deliveries, and many from the jobs. SQLite cannot tell which."""
    in_state = select(deliveries.c.instance_id).where(deliveries.c.state == state)
    with store.database.reading() as connection:
        if connection.scalar(in_state.offset(_FEW_DELIVERIES).limit(1)) is None:
            return jobs.c.id.in_(in_state)
    return literal(state.value).in_(select(deliveries.c.state).where(deliveries.c.instance_id == jobs.c.id))


def job(store: Store, job_id: str) -> Job | None:
    with store.database.reading() as connection:
        return read(connection, job_id)


def read(connection: Connection, job_id: str) -> Job | None:
    row = connection.execute(_BY_ID, {"id": job_id}).first()
    return Job.of(row) if row else None


def locked(connection: Connection, job_id: str) -> Job | None:
    """Return a job that nobody else can change, nor its files, until the transaction ends."""
    connection.execute(select(jobs.c.number).where(jobs.c.id == job_id).with_for_update())
    return read(connection, job_id)


def change(connection: Connection, job: Job, **values: Any) -> Job:
    connection.execute(update(jobs).where(jobs.c.number == job.number).values(values))
    return replace(job, **values)


def jobs_where(store: Store, *conditions: ColumnElement[bool], limit: int | None = None) -> list[Job]:
    """Newest first."""
    query = SELECTED.where(*conditions).order_by(jobs.c.number.desc()).limit(limit)
    with store.database.reading() as connection:
        return [Job.of(row) for row in connection.execute(query)]


def page(
    store: Store, wanted: JobFilter, limit: int, before: int | None = None
) -> tuple[list[Job], int | None]:
    """Newest first, and the `before` that gives the next page, if there is one."""
    older = [] if before is None else [jobs.c.number < before]
    found = jobs_where(store, *wanted.conditions(store), *older, limit=limit + 1)
    return found[:limit], found[limit - 1].number if len(found) > limit else None
