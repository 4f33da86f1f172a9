"""What a person may do to a job."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlalchemy import Connection

from workers.catalog import changes, resolver, state_records, versions
from workers.catalog.index import backlog
from workers.catalog.records import Flag, State
from workers.catalog.store import Store
from workers.database.connection import now
from workers.database.leases import FREE
from workers.forwarding import deliveries
from workers.jobs import leases, queries
from workers.jobs.records import Compaction, Job, JobState

_STOPPED = (JobState.FAILED, JobState.CANCELLED)


class NoSuchJobError(LookupError):
    def __init__(self) -> None:
        super().__init__("there is no such job")


class WrongStateError(Exception):
    """The job is not in a state that allows this."""


def retry(store: Store, job_id: str, destination: str | None = None) -> Job:
    """Queue a failed or cancelled job again; or try now those of a done job's deliveries that wait or failed.

    A failed compaction is tried again too.
    Naming a destination sends to it again even if it has taken the instance.
    """
    with _locked(store, job_id) as (connection, job):
        if not job.instance.is_held:
            raise WrongStateError("the job's files have been deleted")
        if job.state in _STOPPED:
            return requeue(connection, job)
        if job.state is not JobState.DONE:
            raise WrongStateError(f"the job is still {job.state}")
        is_retried = bool(deliveries.retry(connection, job_id, destination))
        if job.compaction is Compaction.FAILED and destination is None:
            to_compact = job.instance.original is not None
            return queries.change(
                connection, job, compaction=None, compaction_reason=None, to_compact=to_compact
            )
        if not is_retried:
            raise WrongStateError("the job is done, and has no such delivery left to retry")
        return job


def resume(store: Store, job_id: str, destinations: Sequence[str]) -> Job:
    """As `retry`, for an instance that was sent again. It never fails, and never releases a held conflict."""
    with _locked(store, job_id) as (connection, job):
        deliveries.add(connection, job_id, destinations, only_missing=True)
        if job.state is JobState.DONE:
            deliveries.release(connection, [job.instance], store.settings.destinations)
            if job.instance.flag is not Flag.UID_CONFLICT:
                deliveries.retry(connection, job_id)
        return requeue(connection, job) if job.state in _STOPPED else job


def cancel(store: Store, job_id: str) -> Job:
    """Stop a job that is not finished, or the deliveries that a done one still waits for. Files stay."""
    with _locked(store, job_id) as (connection, job):
        if job.state in (JobState.QUEUED, JobState.RUNNING):
            return stop(store, connection, job)
        if job.state is not JobState.DONE or not deliveries.cancel(connection, job_id):
            raise WrongStateError(f"the job is already {job.state}")
        return job


def make_current(store: Store, job_id: str) -> Job:
    """Serve this job's version of its instance from now on, and send it where the other versions were to go.

    Conflicts under its UID are settled by that: they are kept as superseded, and are not sent.
    """
    with _locked(store, job_id) as (connection, job):
        versions.lock_uids(connection, versions.uids_of([job.instance]))
        found = {each.number: each for each in resolver.versions(connection, job.instance.sop_instance_uid)}
        if (instance := found.pop(job.number, None)) is None:
            raise WrongStateError("a trial is never served")
        if not (instance.is_held or instance.state.answers):
            raise WrongStateError("the job's files have been deleted")
        others = [each for each in found.values() if each.state.answers or each.state is State.CONFLICT]
        sent_to = deliveries.read(connection, [each.id for each in others if each.state.answers])
        versions.set_state(store, connection, others, State.SUPERSEDED)
        for each in (instance, *others):
            if each.flag is Flag.UID_CONFLICT:
                changes.change(connection, each, flag=None)
        for each in others:
            deliveries.withdraw(connection, each.id)
        if instance.state is not State.CURRENT:
            versions.make_current(store, connection, instance)
        if instance.is_held:
            _send_as_current(
                store, connection, job, {each.destination for own in sent_to.values() for each in own}
            )
    state_records.write_pending(store)
    backlog.step(store, [job.number])
    return queries.job(store, job_id) or job


def _send_as_current(store: Store, connection: Connection, job: Job, had_other: set[str]) -> None:
    names = [name for name in store.settings.destinations if name in had_other]
    deliveries.add(connection, job.id, names, only_missing=True)
    if job.state is JobState.DONE:
        deliveries.retry(connection, job.id)
        for name in names:
            deliveries.retry(connection, job.id, name)


def stop(store: Store, connection: Connection, job: Job, reason: str | None = None) -> Job:
    """Cancel a job that is queued or running."""
    if job.state is JobState.RUNNING:
        leases.drop_unrecorded(store, connection, job)
    ended = {"state": JobState.CANCELLED, "finished_at": now(connection), "reason": reason or job.reason}
    return queries.change(connection, job, **ended, **FREE)


def requeue(connection: Connection, job: Job) -> Job:
    cleared = dict.fromkeys(("started_at", "finished_at", "outcome", "reason"))
    return queries.change(
        connection, job, state=JobState.QUEUED, attempts=0, due_at=now(connection), **cleared
    )


@contextmanager
def _locked(store: Store, job_id: str) -> Iterator[tuple[Connection, Job]]:
    with store.database.writing() as connection:
        if (job := queries.locked(connection, job_id)) is None or job.instance.state is State.DELETED:
            raise NoSuchJobError
        yield connection, job
