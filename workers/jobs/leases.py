"""A job's way from queued to done. Only the holder of its lease can move it on.

Jobs are claimed and finished in batches, so that one statement and one commit can serve many.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection, bindparam, select, update

from workers.catalog import changes, deletions, resolver
from workers.catalog.records import Channel, FileRole, Flag, StoredFile
from workers.catalog.store import Store
from workers.database import leases
from workers.database.connection import now
from workers.database.tables import instances, jobs
from workers.forwarding import deliveries, references
from workers.jobs import totals
from workers.jobs.records import SELECTED, WITH_INSTANCES, Job, JobState, Queue
from workers.pipeline.models.report import Fidelity, Outcome, Report
from workers.storage.base import key_for

_NAMED = jobs.c.id.in_(bindparam("jobs", expanding=True))
# As an expression, the state cannot tempt the planner away from the index of ids.
_CLAIM = (
    update(jobs)
    .where(_NAMED, jobs.c.state + "" == JobState.QUEUED, jobs.c.due_at <= bindparam("now"))
    .values(state=JobState.RUNNING, attempts=jobs.c.attempts + 1)
)
_CLAIM_UNTRIED = _CLAIM.where(jobs.c.started_at.is_(None))
_CLAIMED = SELECTED.where(_NAMED, jobs.c.lease == bindparam("held")).order_by(jobs.c.number)
_CHANGE_HELD = update(jobs).where(jobs.c.number == bindparam("job"), jobs.c.lease == bindparam("held"))
_IS_RUNNING = jobs.c.state == JobState.RUNNING


@dataclass(frozen=True)
class Finished:
    """What came of a job. Its files are in the storage, under the keys that `key_of` gives."""

    job: Job
    report: Report
    result: StoredFile | None = None
    mask: StoredFile | None = None


@dataclass(frozen=True)
class Waiting:
    """What it takes to announce a queued job."""

    id: str
    queue: Queue
    channel: Channel
    input_bytes: int

    @classmethod
    def of(cls, job: Job) -> "Waiting":
        return cls(job.id, job.queue, job.instance.door, job.instance.input_bytes)


def claim(store: Store, job_ids: Collection[str], worker: str, *, only_untried: bool = False) -> list[Job]:
    """Lease those of the jobs that are waiting. A message may come twice, or late."""
    with store.database.writing(synced=False) as connection:
        lease, moment = leases.new(connection, store.settings.workers.lease_seconds, worker), now(connection)
        connection.execute(
            _CLAIM_UNTRIED if only_untried else _CLAIM,
            {"jobs": list(job_ids), "now": moment, "started_at": moment} | lease,
        )
        return list(
            map(Job.of, connection.execute(_CLAIMED, {"jobs": list(job_ids), "held": lease["lease"]}))
        )


def renew(store: Store, batch: Collection[Job]) -> set[int]:
    """Return the numbers of the jobs that have been neither cancelled nor given to another worker."""
    seconds, among = store.settings.workers.lease_seconds, jobs.c.number.in_([job.number for job in batch])
    with store.database.writing(synced=False) as connection:
        return {
            row.number for row in leases.renew(connection, jobs, {job.lease for job in batch}, seconds, among)
        }


def key_of(job: Job, role: FileRole) -> str:
    """Return the key for a file of this attempt. If its worker dies, the job's row tells what to delete."""
    return key_for(role.kind, job.id, job.lease or "", job.started_at)


def drop_unrecorded(store: Store, connection: Connection, job: Job) -> None:
    """Have whatever an attempt may have stored deleted, now that it can no longer be recorded."""
    recorded = {
        file.key for each in resolver.where(connection, instances.c.id == job.id) for file in each.files
    }
    deletions.drop(store, connection, {key_of(job, FileRole.RESULT), key_of(job, FileRole.MASK)} - recorded)


def put_back(
    store: Store, job: Job, reason: str | None = None, wait_seconds: float = 0, *, counts: bool = False
) -> None:
    """Queue the job again. This attempt is held against it only if it `counts`."""
    values = {"state": JobState.QUEUED, "attempts": job.attempts if counts else job.attempts - 1}
    with store.database.writing() as connection:
        _release(connection, job, reason=reason, due_at=now(connection) + wait_seconds, **values)
        drop_unrecorded(store, connection, job)


def finish(store: Store, batch: Sequence[Finished]) -> list[Finished]:
    """Record results and release their deliveries, in one commit. Return those whose lease still held."""
    with store.database.writing() as connection:
        recorded = [each for each in batch if _finish(store, connection, each)]
        done = [each for each in recorded if each.report.outcome is not Outcome.FAILED]
        deliveries.release(connection, [each.job.instance for each in done], store.settings.destinations)
        totals.add_jobs(store, connection, [(each.job, each.report) for each in done])
    return recorded


def expire(store: Store, worker: str | None = None) -> list[Job]:
    """Queue again the jobs whose lease has run out, and those of `worker`, which is known to have died."""
    with store.database.reading() as connection:
        if not leases.lost(connection, jobs, worker, _IS_RUNNING):
            return []
    with store.database.writing() as connection:
        numbers = [row.number for row in leases.lost(connection, jobs, worker, _IS_RUNNING)]
        lost = list(map(Job.of, connection.execute(SELECTED.where(jobs.c.number.in_(numbers), _IS_RUNNING))))
        # Nobody knows which job of a batch killed its worker. Each is tried alone next, and counts then.
        sizes, again = (
            Counter(job.lease for job in lost),
            {"state": JobState.QUEUED, "due_at": now(connection)},
        )
        lost = [
            job
            for job in lost
            if _release(connection, job, attempts=job.attempts - (sizes[job.lease] > 1), **again)
        ]
        for job in lost:
            drop_unrecorded(store, connection, job)
    return lost


def waiting(
    store: Store, queue: Queue, overdue_seconds: float, limit: int, *, only_live: bool = False
) -> list[Waiting]:
    """Return the oldest jobs that could have started that long ago."""
    with store.database.reading() as connection:
        since = now(connection) - overdue_seconds
        wanted = (jobs.c.state == JobState.QUEUED, jobs.c.queue == queue, jobs.c.due_at < since)
        columns = (jobs.c.id, instances.c.door, instances.c.input_bytes)
        oldest = select(*columns).select_from(WITH_INSTANCES).where(*wanted)
        oldest = oldest.where(instances.c.door != Channel.PULL) if only_live else oldest
        rows = connection.execute(oldest.order_by(jobs.c.number).limit(limit))
        return [Waiting(job_id, queue, Channel(channel), size) for job_id, channel, size in rows]


def _release(connection: Connection, job: Job, **values: object) -> bool:
    held = {"job": job.number, "held": job.lease}
    return bool(connection.execute(_CHANGE_HELD, held | leases.FREE | values).rowcount)


def _finish(store: Store, connection: Connection, finished: Finished) -> bool:
    job, report, result, instance = finished.job, finished.report, finished.result, finished.job.instance
    values = report.model_dump(mode="json", exclude={"input_bytes", "ratio"}) | {
        "state": JobState.FAILED if report.outcome is Outcome.FAILED else JobState.DONE,
        "finished_at": now(connection),
        "to_compact": report.fidelity is Fidelity.LOSSLESS,
        "result_sha256": result.sha256 if result else report.fidelity and instance.original_sha256,
    }
    if not _release(connection, job, **values):
        drop_unrecorded(store, connection, job)
        return False
    if result and report.fidelity and report.fidelity is not Fidelity.LOSSLESS:
        uid = report.result_sop_instance_uid or ""
        result = replace(
            result, instance=changes.add_derived(store, connection, instance, uid, report.fidelity, result)
        )
    changes.add_files(connection, list(filter(None, (result, finished.mask))))
    if report.fingerprint:
        changes.note_fingerprint(connection, instance, report.fingerprint)
    if report.crashed and not instance.flag:
        changes.change(connection, instance, flag=Flag.CRASHED)
    if instance.door is not Channel.TRIAL:
        references.record(connection, instance.id, report.references)
    return True
