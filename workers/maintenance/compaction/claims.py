"""Which job is compacted next, and by whom. A claim outlasts its worker, so that another takes it over."""

from dataclasses import dataclass

from sqlalchemy import Connection, case, delete, func, select, text, update

from workers.catalog import deletions
from workers.catalog.store import Store
from workers.database import leases
from workers.database.connection import now
from workers.database.tables import COMPACTION_FAILED, TO_COMPACT, compactions, jobs
from workers.jobs.records import JobState
from workers.pipeline.models.report import Outcome


@dataclass(frozen=True)
class Claim:
    job_id: str
    lease: str
    failures: int
    interruptions: int
    """How often its worker died, which is seldom the job's doing."""


@dataclass(frozen=True)
class Progress:
    waiting: int
    failed: int
    cause: str | None
    """Why some of those that wait were put off."""


def take(store: Store, worker: str) -> Claim | None:
    """Return an unfinished claim, even if compaction has been turned off since; or one for the newest job."""
    with store.database.reading() as connection:
        moment = now(connection)
        is_free = leases.is_free(compactions, moment) & (compactions.c.due_at <= moment)
        job_id = connection.scalar(select(compactions.c.job_id).where(is_free).limit(1))
        job_id = job_id or _next_job(store, connection, worker)
    if job_id is None:
        return None
    with store.database.writing() as connection:
        lease = leases.new(connection, store.settings.workers.lease_seconds, worker)
        add = store.database.upsert(compactions).values(
            job_id=job_id, due_at=0, failures=0, interruptions=0, **lease
        )
        died = case((compactions.c.lease.is_(None), 0), else_=1)
        again = lease | {"interruptions": compactions.c.interruptions + died, "cause": None}
        add = add.on_conflict_do_update(index_elements=["job_id"], set_=again, where=is_free)
        row = connection.execute(add.returning(compactions)).first()
        if row and (row.interruptions or row.failures):
            deletions.abandon_staged(
                connection, connection.execute(select(jobs.c.number).filter_by(id=job_id)).scalar_one()
            )
    return Claim(row.job_id, row.lease, row.failures, row.interruptions) if row else take(store, worker)


def expire(store: Store, dead_worker: str) -> None:
    with store.database.writing() as connection:
        connection.execute(
            update(compactions).where(compactions.c.worker == dead_worker).values(lease_until=0)
        )


def renew(store: Store, claim: Claim) -> None:
    with store.database.writing(synced=False) as connection:
        leases.renew(connection, compactions, [claim.lease], store.settings.workers.lease_seconds)


def put_off(
    store: Store, claim: Claim, cause: str | None = None, seconds: float = 0, *, counts: bool = False
) -> None:
    """Give the job back. This attempt is held against it only if it `counts`."""
    with store.database.writing() as connection:
        values = {"cause": cause, "failures": claim.failures + counts, "due_at": now(connection) + seconds}
        leases.release(connection, compactions, [claim.lease], **values)


def end(connection: Connection, claim: Claim) -> bool:
    """Return False if another worker has taken the job over."""
    return bool(
        connection.execute(delete(compactions).where(leases.held(compactions, [claim.lease]))).rowcount
    )


def progress(store: Store) -> Progress:
    """A job counts as waiting until the files that it no longer needs are gone."""
    figures = (
        select(func.count()).select_from(jobs).where(text(TO_COMPACT), jobs.c.outcome.in_(_outcomes(store))),
        select(func.count()).select_from(jobs).where(text(COMPACTION_FAILED)),
        select(func.max(compactions.c.cause)),
    )
    with store.database.reading() as connection:
        due, failed, cause = connection.execute(select(*(each.scalar_subquery() for each in figures))).one()
        return Progress(
            due + (deletions.waiting(connection) if store.settings.store.compact else 0), failed, cause
        )


def _next_job(store: Store, connection: Connection, worker: str) -> str | None:
    """One that needs a new result waits while a job is queued, or this worker runs one."""
    is_unclaimed = jobs.c.id.not_in(select(compactions.c.job_id))
    unclaimed = select(jobs.c.id, jobs.c.quality).where(text(TO_COMPACT), is_unclaimed)
    for outcome in _outcomes(store):
        query = unclaimed.where(jobs.c.outcome == outcome).order_by(jobs.c.number.desc()).limit(1)
        row = connection.execute(query).first()
        if row and (
            (row.quality or {}).get("original_restorable") is not None or _is_idle(connection, worker)
        ):
            return str(row.id)
    return None


def _outcomes(store: Store) -> list[Outcome]:
    """A job that was kept has one file already, which only recoding could make smaller."""
    settings = store.settings.store
    return [Outcome.COMPRESSED, *[Outcome.KEPT] * settings.recode] if settings.compact else []


def _is_idle(connection: Connection, worker: str) -> bool:
    """A job that has been put off, as when the disk is full, does not count."""
    is_due = (jobs.c.state == JobState.QUEUED) & (jobs.c.due_at <= now(connection))
    is_in_hand = (jobs.c.state == JobState.RUNNING) & (jobs.c.worker == worker)
    return not any(connection.scalar(select(jobs.c.id).where(each).limit(1)) for each in (is_in_hand, is_due))
