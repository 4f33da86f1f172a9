"""What a person may do to a job."""

from collections.abc import Sequence

from sqlalchemy import Connection, select, update

from workers.catalog.store import Store
from workers.database import clock
from workers.database.tables import jobs
from workers.forwarding import deliveries
from workers.jobs.records import Compaction, Flag, Job, JobState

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
    with store.database.writing() as connection:
        job = _locked(connection, job_id)
        if not (job.original_file or job.result_file):
            raise WrongStateError("the job's files have been deleted")
        if job.state in _STOPPED:
            return _requeue(connection, job)
        if job.state is not JobState.DONE:
            raise WrongStateError(f"the job is still {job.state}")
        is_retried = bool(deliveries.retry(connection, job_id, destination))
        if job.compaction is Compaction.FAILED and destination is None:
            return _set(connection, job, compaction=None, compaction_reason=None)
        if not is_retried:
            raise WrongStateError("the job is done, and has no such delivery left to retry")
        return job


def resume(store: Store, job_id: str, destinations: Sequence[str]) -> Job:
    """For an instance that was sent again: as `retry`, except that it never fails or releases a hold."""
    with store.database.writing() as connection:
        job = _locked(connection, job_id)
        deliveries.add(connection, job_id, destinations, only_missing=True)
        if job.state is JobState.DONE:
            deliveries.release(connection, job, store.settings.destinations)
            if job.flag is not Flag.UID_CONFLICT:
                deliveries.retry(connection, job_id)
        return _requeue(connection, job) if job.state in _STOPPED else job


def cancel(store: Store, job_id: str) -> Job:
    """Stop a job that is not finished, or the deliveries that a done one still waits for. Files stay."""
    with store.database.writing() as connection:
        job = _locked(connection, job_id)
        if job.state in (JobState.QUEUED, JobState.RUNNING):
            return _set(
                connection, job, state=JobState.CANCELLED, lease=None, finished_at=clock.now(connection)
            )
        if job.state is not JobState.DONE or not deliveries.cancel(connection, job_id):
            raise WrongStateError(f"the job is already {job.state}")
        return job


def _locked(connection: Connection, job_id: str) -> Job:
    row = connection.execute(select(jobs).where(jobs.c.id == job_id).with_for_update()).first()
    if row is None:
        raise NoSuchJobError
    return Job.of(row)


def _requeue(connection: Connection, job: Job) -> Job:
    cleared = dict.fromkeys(("started_at", "finished_at", "outcome", "reason", "worker"))
    return _set(connection, job, state=JobState.QUEUED, attempts=0, due_at=clock.now(connection), **cleared)


def _set(connection: Connection, job: Job, **values: object) -> Job:
    change = update(jobs).where(jobs.c.id == job.id).values(values).returning(jobs)
    return Job.of(connection.execute(change).one())
