"""Which job is compacted next, and by whom. A claim outlasts its worker, so that another finishes it."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, Connection, case, delete, func, select, text, update

from workers.catalog.store import Store
from workers.database import clock
from workers.database.tables import COMPACTION_FAILED, TO_COMPACT, compactions, jobs
from workers.jobs.records import Job, JobState
from workers.pipeline.models.report import Outcome

_UNTRIED = {"failures": 0, "interruptions": 0, "leftovers": ()}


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
    """An unfinished claim, even if compaction has been turned off since; or else one for the newest job."""
    with store.database.reading() as connection:
        is_free = compactions.c.due_at <= clock.now(connection)
        job_id = connection.scalar(select(compactions.c.job_id).where(is_free).limit(1))
        job_id = job_id or _next_job(store, connection, worker)
    if job_id is None:
        return None
    with store.database.writing() as connection:
        until = clock.now(connection) + store.settings.workers.lease_seconds
        held = {"worker": worker, "lease": uuid.uuid4().hex, "due_at": until}
        add = store.database.upsert(compactions).values(job_id=job_id, **_UNTRIED, **held)
        died = case((compactions.c.lease.is_(None), 0), else_=1)
        again = held | {"interruptions": compactions.c.interruptions + died}
        add = add.on_conflict_do_update(index_elements=["job_id"], set_=again, where=is_free)
        row = connection.execute(add.returning(compactions)).first()
    return Claim(row.job_id, row.lease, row.failures, row.interruptions) if row else take(store, worker)


def expire(store: Store, dead_worker: str) -> None:
    with store.database.writing() as connection:
        connection.execute(update(compactions).where(compactions.c.worker == dead_worker).values(due_at=0))


def _next_job(store: Store, connection: Connection, worker: str) -> str | None:
    """One that needs a new result waits while a job is queued, or this worker runs one."""
    unclaimed = select(jobs).where(text(TO_COMPACT), jobs.c.id.not_in(select(compactions.c.job_id)))
    for outcome in _outcomes(store):
        query = unclaimed.where(jobs.c.outcome == outcome).order_by(jobs.c.number.desc()).limit(1)
        row = connection.execute(query).first()
        if row and (Job.of(row).is_restorable is not None or _is_idle(connection, worker)):
            return str(row.id)
    return None


def _outcomes(store: Store) -> list[Outcome]:
    """A job that was kept has one file already, which only recoding could make smaller."""
    settings = store.settings.store
    return [Outcome.COMPRESSED, *[Outcome.KEPT] * settings.recode] if settings.compact else []


def _is_idle(connection: Connection, worker: str) -> bool:
    """A job that has been put off, as when the disk is full, does not count."""
    is_due = (jobs.c.state == JobState.QUEUED) & (jobs.c.due_at <= clock.now(connection))
    is_in_hand = (jobs.c.state == JobState.RUNNING) & (jobs.c.worker == worker)
    return not any(connection.scalar(select(jobs.c.id).where(each).limit(1)) for each in (is_in_hand, is_due))


def renew(store: Store, claim: Claim) -> bool:
    """False if another worker has taken it over."""
    with store.database.writing() as connection:
        return _change(connection, claim, due_at=clock.now(connection) + store.settings.workers.lease_seconds)


def put_off(
    store: Store, claim: Claim, cause: str | None = None, seconds: float = 0, *, counts: bool = False
) -> None:
    """This attempt is held against the job only if it `counts`."""
    values = {"worker": None, "lease": None, "cause": cause, "failures": claim.failures + counts}
    with store.database.writing() as connection:
        _change(connection, claim, due_at=clock.now(connection) + seconds, **values)


def leftovers(connection: Connection, claim: Claim) -> list[str] | None:
    """The files to delete unless the job names them. None if the claim is lost. Locks the claim."""
    locked = select(compactions.c.leftovers).where(*_held(claim)).with_for_update()
    names: list[str] | None = connection.scalar(locked)
    return names


def add_leftovers(connection: Connection, claim: Claim, names: Sequence[str]) -> bool:
    """False if the claim is lost."""
    earlier = leftovers(connection, claim)
    return earlier is not None and _change(connection, claim, leftovers=[*earlier, *names], cause=None)


def release(connection: Connection, claim: Claim) -> None:
    connection.execute(delete(compactions).where(*_held(claim)))


def progress(store: Store) -> Progress:
    """Jobs wait until the files that they no longer need are gone."""
    due = (text(TO_COMPACT), jobs.c.outcome.in_(_outcomes(store)))
    is_counted = select(jobs.c.id).where(jobs.c.id == compactions.c.job_id, *due).exists()
    figures = (
        select(func.count()).select_from(jobs).where(*due),
        select(func.count()).select_from(compactions).where(~is_counted),
        select(func.count()).select_from(jobs).where(text(COMPACTION_FAILED)),
        select(func.max(compactions.c.cause)),
    )
    with store.database.reading() as connection:
        row = connection.execute(select(*(each.scalar_subquery() for each in figures))).one()
    untouched, unfinished, failed, cause = list(row)
    return Progress(untouched + unfinished, failed, cause)


def _held(claim: Claim) -> tuple[ColumnElement[bool], ...]:
    return compactions.c.job_id == claim.job_id, compactions.c.lease == claim.lease


def _change(connection: Connection, claim: Claim, **values: object) -> bool:
    return bool(connection.execute(update(compactions).where(*_held(claim)).values(values)).rowcount)
