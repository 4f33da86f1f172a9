"""Reading jobs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, Select, bindparam, literal, or_, select

from workers.catalog.store import Store
from workers.database.tables import damaged_files, deliveries, jobs
from workers.jobs.records import Compaction, Delivery, DeliveryState, Flag, Job, JobState

_BY_ID = select(jobs).where(jobs.c.id == bindparam("id"))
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
        found = [jobs.c[name] == value for name in equal if (value := getattr(self, name))]
        if self.damaged:
            found.append(jobs.c.id.in_(select(damaged_files.c.job_id)))
        if self.delivery:
            found.append(_has_delivery(store, self.delivery))
        if self.studies is not None:
            found.append(jobs.c.study_instance_uid.in_(self.studies))
        if self.since is not None:
            found.append(jobs.c.created_at >= self.since)
        if self.until is not None:
            found.append(jobs.c.created_at < self.until)
        if self.search:
            uids = (f"{level}_instance_uid" for level in ("study", "series", "sop", "result_sop"))
            found.append(or_(*(jobs.c[name] == self.search for name in ("id", "accession_number", *uids))))
        return found


def _has_delivery(store: Store, state: DeliveryState) -> ColumnElement[bool]:
    """A few are quickest found from the deliveries, and many from the jobs. SQLite cannot tell which."""
    in_state = select(deliveries.c.job_id).where(deliveries.c.state == state)
    with store.database.reading() as connection:
        if connection.scalar(in_state.offset(_FEW_DELIVERIES).limit(1)) is None:
            return jobs.c.id.in_(in_state)
    return literal(state.value).in_(select(deliveries.c.state).where(deliveries.c.job_id == jobs.c.id))


def job(store: Store, job_id: str) -> Job | None:
    with store.database.reading() as connection:
        row = connection.execute(_BY_ID, {"id": job_id}).first()
    return Job.of(row) if row else None


def jobs_where(store: Store, *conditions: ColumnElement[bool], limit: int | None = None) -> list[Job]:
    """Newest first."""
    query = select(jobs).where(*conditions).order_by(jobs.c.number.desc()).limit(limit)
    with store.database.reading() as connection:
        return [Job.of(row) for row in connection.execute(query)]


def page(
    store: Store, wanted: JobFilter, limit: int, before: int | None = None
) -> tuple[list[Job], int | None]:
    """Newest first, and the `before` that gives the next page, if there is one."""
    older = [] if before is None else [jobs.c.number < before]
    found = jobs_where(store, *wanted.conditions(store), *older, limit=limit + 1)
    return found[:limit], found[limit - 1].number if len(found) > limit else None


def deliveries_of(store: Store, job_ids: Sequence[str]) -> dict[str, list[Delivery]]:
    found: dict[str, list[Delivery]] = defaultdict(list)
    query = select(deliveries).where(deliveries.c.job_id.in_(job_ids)).order_by(deliveries.c.number)
    with store.database.reading() as connection:
        for row in connection.execute(query):
            found[row.job_id].append(Delivery.of(row))
    return found
