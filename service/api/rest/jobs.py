"""Reading jobs and their files, and retrying or cancelling them."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query
from fastapi.responses import FileResponse

from service.api.access.auditing import Caller
from service.api.access.authentication import Admin, Reader
from service.api.context import Context, Here, JobId
from service.api.problems import ProblemError
from service.api.rest import downloads, models
from workers.catalog.index import search
from workers.catalog.records import FileRole, Flag, State
from workers.forwarding.records import DeliveryState
from workers.jobs import actions, queries
from workers.jobs.queries import JobFilter
from workers.jobs.records import Compaction, JobState

router = APIRouter(prefix="/api/v1/jobs", tags=["jobs"])

Text = Annotated[str | None, Query(max_length=256, pattern=r"^[^\x00]*$")]
Cursor = Annotated[str | None, Query(pattern=r"^[0-9]{0,18}$", description="The last page's `next`.")]


@dataclass(frozen=True)
class Filters:
    state: JobState | None = None
    modality: Text = None
    profile: Text = None
    sender: Text = None
    flag: Flag | None = None
    compaction: Compaction | None = None
    instance_state: Annotated[State | None, Query(description="Which version of its UID it is.")] = None
    damaged: Annotated[bool, Query(description="Only those with a file that was found damaged.")] = False
    delivery: Annotated[DeliveryState | None, Query(description="One of its deliveries is so.")] = None
    since: Annotated[datetime | None, Query(description="Received at or after; UTC unless it says.")] = None
    until: Annotated[datetime | None, Query(description="Received before.")] = None
    search: Annotated[Text, Query(description="A whole accession number, job id or UID.")] = None
    patient: Annotated[
        Text, Query(description="A patient's ID, or the starts of words of a name. Needs `index_patients`.")
    ] = None

    def wanted(self, context: Context, caller: Caller) -> JobFilter:
        """A search by patient is noted in the audit log, without its text."""
        values: dict[str, Any] = {"since": _seconds(self.since), "until": _seconds(self.until)}
        values["search"] = self.search and self.search.strip()
        if patient := (self.patient or "").strip():
            values["studies"] = search.studies_of_patient(context.store, patient)
            context.auditor.record_once(caller, "search", "jobs by patient", unlogged=patient)
        return JobFilter(**{key: value for key, value in vars(self).items() if key != "patient"} | values)


def _seconds(when: datetime | None) -> float | None:
    return when.replace(tzinfo=when.tzinfo or UTC).timestamp() if when else None


def binary(media_type: str) -> dict[int | str, dict[str, Any]]:
    """For the `responses` of a route that gives a file."""
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    return {200: {"description": "The file", "content": content}}


@router.get("")
def list_jobs(
    context: Here,
    caller: Reader,
    filters: Annotated[Filters, Depends()],
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
    cursor: Cursor = None,
) -> models.JobPage:
    """Newest first. Every filter that is given must hold."""
    context.auditor.record_once(caller, "list-jobs", "jobs")
    jobs, before = queries.page(
        context.store, filters.wanted(context, caller), limit, int(cursor) if cursor else None
    )
    return models.JobPage(
        jobs=models.shown(context.store, jobs), next=None if before is None else str(before)
    )


@router.get("/{id}")
def get_job(context: Here, caller: Reader, job_id: JobId) -> models.Job:
    """One job, with its report and its deliveries."""
    job = context.job(job_id)
    context.auditor.record_once(caller, "read-job", job.id)
    return models.shown(context.store, [job])[0]


@router.get("/{id}/result", response_class=FileResponse, responses=binary("application/dicom"))
def get_result(context: Here, caller: Reader, job_id: JobId) -> FileResponse:
    """409 until the job is done; 410 once retention has deleted it."""
    job = context.job(job_id)
    if job.state is not JobState.DONE:
        raise ProblemError(409, f"the job has no result: it is {job.state}")
    response = downloads.download(context, job, FileRole.RESULT)
    context.auditor.record(caller, "read-result", job.id)
    return response


@router.get("/{id}/original", response_class=FileResponse, responses=binary("application/dicom"))
def get_original(context: Here, caller: Reader, job_id: JobId) -> FileResponse:
    """The instance as received, rebuilt if it is compacted; 410 once retention has deleted it."""
    job = context.job(job_id)
    response = downloads.download(context, job, FileRole.ORIGINAL)
    context.auditor.record(caller, "read-original", job.id)
    return response


@router.get("/{id}/mask", response_class=FileResponse, responses=binary("image/png"))
def get_mask(context: Here, caller: Reader, job_id: JobId) -> FileResponse:
    """255 where pixels are protected or in the top tier, 0 for background, greys between."""
    job = context.job(job_id)
    if job.instance.mask is None:
        raise ProblemError(404, "the job has no mask")
    context.auditor.record_once(caller, "read-mask", job.id)
    return downloads.download(context, job, FileRole.MASK)


@router.post("/{id}/retry")
def retry_job(
    context: Here,
    caller: Admin,
    job_id: JobId,
    destination: Annotated[Text, Query(description="Only this one, and even if it has the instance.")] = None,
) -> models.Job:
    """Queue a failed or cancelled job again, or try a done job's open deliveries and failed compaction."""
    job = actions.retry(context.store, context.job(job_id).id, destination or None)
    context.publisher.announce(job)
    context.auditor.record(caller, "retry", job.id)
    return models.shown(context.store, [job])[0]


@router.post("/{id}/cancel")
def cancel_job(context: Here, caller: Admin, job_id: JobId) -> models.Job:
    """Stop an unfinished job, or the deliveries that a done one still waits for. No file is deleted."""
    job = actions.cancel(context.store, context.job(job_id).id)
    context.auditor.record(caller, "cancel", job.id)
    return models.shown(context.store, [job])[0]
