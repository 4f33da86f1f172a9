"""Retrying or cancelling many jobs in one request."""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Body
from pydantic import Field, StringConstraints

from service.api.access.auditing import Caller
from service.api.access.authentication import Admin
from service.api.context import Context, Here
from service.api.rest.models import Shown
from workers.catalog.records import Flag
from workers.jobs import actions
from workers.jobs.actions import NoSuchJobError, WrongStateError
from workers.jobs.records import JobState

router = APIRouter(prefix="/api/v1/bulk", tags=["jobs"])

Ids = Annotated[
    list[Annotated[str, StringConstraints(pattern=r"^[0-9A-Za-z]{1,64}$")]],
    Body(embed=True, min_length=1, max_length=1000),
]


class Skipped(Shown):
    id: str
    detail: str


class Changed(Shown):
    changed: list[str]
    skipped: list[Skipped] = Field(description="These do not exist, or are in a state that forbids it.")


@router.post("/retry")
def retry_jobs(context: Here, caller: Admin, ids: Ids) -> Changed:
    """As a job's own `retry`, for each; except that a UID conflict is released only by that."""

    def retry(job_id: str) -> None:
        job = context.job(job_id)
        if job.instance.flag is Flag.UID_CONFLICT and job.state is JobState.DONE:
            raise WrongStateError("it might overwrite another instance with its UID, so retry it by itself")
        context.publisher.announce(actions.retry(context.store, job_id))

    return _each(context, caller, "retry", ids, retry)


@router.post("/cancel")
def cancel_jobs(context: Here, caller: Admin, ids: Ids) -> Changed:
    """As a job's own `cancel`, for each."""
    return _each(context, caller, "cancel", ids, lambda job_id: actions.cancel(context.store, job_id))


def _each(
    context: Context, caller: Caller, name: str, ids: list[str], act: Callable[[str], object]
) -> Changed:
    outcome = Changed(changed=[], skipped=[])
    try:
        for job_id in dict.fromkeys(ids):
            try:
                act(job_id)
                outcome.changed.append(job_id)
            except (NoSuchJobError, WrongStateError) as error:
                outcome.skipped.append(Skipped(id=job_id, detail=str(error)))
    finally:
        context.auditor.record(caller, name, *outcome.changed)
    return outcome
