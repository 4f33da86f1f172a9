"""A job's way from queued to done. Only the holder of its current lease can move it on."""

import uuid
from dataclasses import asdict, dataclass
from functools import cache

from sqlalchemy import Connection, Insert, bindparam, or_, select, update

from workers.catalog.store import Store
from workers.database import clock
from workers.database.connection import Database
from workers.database.tables import jobs, totals
from workers.forwarding import deliveries, references
from workers.jobs.records import Channel, Flag, Job, JobState, Queue
from workers.pipeline.models.report import Outcome, Report

_CLAIM = (
    update(jobs)
    .where(jobs.c.id == bindparam("job"), jobs.c.state == JobState.QUEUED, jobs.c.due_at <= bindparam("now"))
    .values(state=JobState.RUNNING, attempts=jobs.c.attempts + 1)
    .returning(jobs)
)
_CHANGE_HELD = (
    update(jobs).where(jobs.c.id == bindparam("job"), jobs.c.lease == bindparam("held")).returning(jobs)
)


@dataclass(frozen=True)
class ResultFiles:
    result_file: str | None = None
    result_sha256: str | None = None
    mask_file: str | None = None


def claim(store: Store, job_id: str, worker: str) -> Job | None:
    """None if the job is not waiting: a message may come twice, or late."""
    with store.database.writing(synced=False) as connection:
        now = clock.now(connection)
        lease = {"lease": uuid.uuid4().hex, "due_at": now + store.settings.workers.lease_seconds}
        values = {"job": job_id, "now": now, "worker": worker, "started_at": now} | lease
        row = connection.execute(_CLAIM, values).first()
    return Job.of(row) if row else None


def renew(store: Store, job: Job) -> bool:
    """False if the job has been cancelled or given to another worker."""
    with store.database.writing(synced=False) as connection:
        until = clock.now(connection) + store.settings.workers.lease_seconds
        return _change(connection, job, due_at=until) is not None


def put_back(
    store: Store, job: Job, reason: str | None = None, wait_seconds: float = 0, *, counts: bool = False
) -> None:
    """Queue the job again. This attempt is held against it only if it `counts`."""
    values = {"state": JobState.QUEUED, "attempts": job.attempts if counts else job.attempts - 1}
    with store.database.writing() as connection:
        _change(
            connection, job, lease=None, reason=reason, due_at=clock.now(connection) + wait_seconds, **values
        )


def finish(store: Store, job: Job, report: Report, files: ResultFiles) -> bool:
    """Record the result and release the deliveries, together. False if the lease was lost."""
    values = report.model_dump(mode="json", exclude={"input_bytes", "ratio"}) | asdict(files)
    failed = report.outcome is Outcome.FAILED
    values["state"] = JobState.FAILED if failed else JobState.DONE
    values["flag"] = job.flag or (Flag.CRASHED if report.crashed else None)
    with store.database.writing() as connection:
        finished = _change(connection, job, lease=None, finished_at=clock.now(connection), **values)
        if finished and not failed:
            deliveries.release(connection, finished, store.settings.destinations)
            if job.door is not Channel.TRIAL:
                references.record(connection, job.id, report.references)
                _count(store, connection, finished, report)
    return finished is not None


def expire(store: Store, worker: str | None = None) -> list[Job]:
    """Queue again the jobs whose lease has run out, and those of `worker`, which is known to have died."""
    with store.database.reading() as connection:
        now = clock.now(connection)
        lost = (jobs.c.state == JobState.RUNNING, or_(jobs.c.due_at < now, jobs.c.worker == (worker or "")))
        if connection.execute(select(jobs.c.id).where(*lost).limit(1)).first() is None:
            return []
    change = update(jobs).where(*lost).values(state=JobState.QUEUED, lease=None, due_at=now)
    with store.database.writing() as connection:
        return [Job.of(row) for row in connection.execute(change.returning(jobs))]


def waiting(
    store: Store, queue: Queue, overdue_seconds: float, limit: int, *, only_live: bool = False
) -> dict[str, Channel]:
    """The oldest jobs that could have started that long ago, each with how it came."""
    with store.database.reading() as connection:
        since = clock.now(connection) - overdue_seconds
        wanted = (jobs.c.state == JobState.QUEUED, jobs.c.queue == queue, jobs.c.due_at < since)
        oldest = select(jobs.c.id, jobs.c.door).where(*wanted).order_by(jobs.c.number).limit(limit)
        oldest = oldest.where(jobs.c.door != Channel.PULL) if only_live else oldest
        return {job_id: Channel(channel) for job_id, channel in connection.execute(oldest)}


def _change(connection: Connection, job: Job, **values: object) -> Job | None:
    row = connection.execute(_CHANGE_HELD, {"job": job.id, "held": job.lease} | values).first()
    return Job.of(row) if row else None


def _count(store: Store, connection: Connection, job: Job, report: Report) -> None:
    hour = int(clock.now(connection)) // 3600 * 3600
    key = {"hour": hour, "modality": job.modality, "profile": job.profile, "outcome": report.outcome.value}
    amounts = {
        "jobs": 1,
        "fallbacks": int(report.fell_back),
        "input_bytes": job.input_bytes,
        "output_bytes": job.output_bytes,
        "seconds": report.seconds,
    }
    connection.execute(_add_to_totals(store.database), key | amounts)


@cache
def _add_to_totals(database: Database) -> Insert:
    add = database.upsert(totals)
    sums = {c.name: c + add.excluded[c.name] for c in totals.columns if not c.primary_key}
    return add.on_conflict_do_update(index_elements=list(totals.primary_key), set_=sums)
