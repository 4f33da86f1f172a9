"""Making jobs: from uploaded files, or from a stored original."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Annotated, Any

import anyio
from fastapi import APIRouter, Body, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import Field
from sqlalchemy.exc import DBAPIError

from service.api import bodies
from service.api.access.auditing import Caller
from service.api.access.authentication import Admin, Uploader
from service.api.context import Context, Here, JobId
from service.api.problems import ProblemError
from service.api.rest import models, zips
from service.config import routing
from service.intake import statuses
from service.intake.ingest import REFUSALS
from workers.catalog.records import Channel
from workers.dicom.errors import NotDicomError
from workers.jobs import queries
from workers.jobs.records import Job, JobState
from workers.pipeline.models.options import Options
from workers.storage.disk import Spool

router = APIRouter(prefix="/api/v1/jobs", tags=["jobs"])

_PROFILE = (
    "A built-in profile, `auto`, or the site's own. Unset: the matching rule's, or else `lossless` unless a "
    "destination's `fidelity` allows more."
)
_WAIT = "Answer when the jobs have ended, or after this many seconds. Each job's `state` tells which."
_FIRST_LOOK_SECONDS, _LOOK_SECONDS = 0.01, 0.25
_FILE = {"type": "string", "format": "binary"}
_BODIES = {
    "application/dicom": {"schema": _FILE},
    "application/zip": {"schema": _FILE},
    "application/octet-stream": {"schema": _FILE},
    "multipart/form-data": {
        "schema": {"type": "object", "properties": {"file": {"type": "array", "items": _FILE}}}
    },
}


class Refusal(models.Shown):
    file: str = Field(description="Its name in the form or zip.")
    status: int = Field(description="What it would have been answered alone. From 500 up, send it again.")
    detail: str


class Uploaded(models.Shown):
    jobs: list[models.Job] = Field(description="These are safe. One that came before is the job that it was.")
    refused: list[Refusal] = Field(description="These were not taken in.")


def sender_of(caller: Caller) -> routing.Sender:
    return routing.Sender("" if caller.anonymous else caller.name, address=caller.address)


def override_of(context: Context, pairs: Iterable[tuple[str, str]]) -> routing.Override:
    """From a query or a form. A repeated `codecs` is a list."""
    options: dict[str, str] = {}
    for key, value in pairs:
        options[key] = f"{options[key]},{value}" if key == "codecs" and key in options else value
    return routing.override(context.config, options.pop("profile", "") or None, options)


def option_parameters() -> list[dict[str, Any]]:
    """The profiles' options, as OpenAPI query parameters. Lists are written as text."""
    schema = Options.model_json_schema()
    parameters = []
    for name, entry in schema["properties"].items():
        kind = next(each for each in entry.get("anyOf", [entry]) if each.get("type") != "null")
        kind = schema["$defs"][kind["$ref"].rpartition("/")[2]] if "$ref" in kind else kind
        shape = {key: value for key, value in kind.items() if key not in ("title", "description", "default")}
        shape = {"type": "string"} if shape.get("type") == "array" else shape
        parameters.append({"name": name, "in": "query", "description": entry["description"], "schema": shape})
    return parameters


@router.post("", status_code=202, openapi_extra={"requestBody": {"required": True, "content": _BODIES}})
async def upload(
    context: Here,
    caller: Uploader,
    request: Request,
    profile: Annotated[str, Query(description=_PROFILE)] = "",
    forward: Annotated[bool, Query(description="If false, the jobs are trials, and go nowhere.")] = True,
    wait: Annotated[float, Query(ge=0, le=3600, description=_WAIT)] = 0,
) -> Uploaded:
    """Take in one DICOM file, a form with files, or a zip. Options go in the query or the form's fields.

    If no file is taken, the answer is an error. If some are, look at `refused` for the others. A profile
    or options from which a destination would get changed pixels are refused with 403, unless the matching
    rule has `allow_override = true`.
    """
    query = [pair for pair in request.query_params.multi_items() if pair[0] not in ("forward", "wait")]
    override_of(context, query)  # a mistake is told before the body is sent
    async with bodies.received(context, request) as body:
        override = override_of(context, [*query, *body.text_fields])
        channel = Channel.REST if forward else Channel.TRIAL

        def take(spool: Spool) -> Job:
            return context.intake.take(spool, channel, sender_of(caller), override)

        taken = await run_in_threadpool(_take_all, context, caller, body, take, channel)
    if wait:
        with suppress(DBAPIError):  # the files are safe, and the answer must say so
            taken.jobs = await _once_ended(context, request, taken.jobs, wait)
    return taken


@router.post("/{id}/trials", status_code=202)
def run_trial(
    context: Here,
    caller: Admin,
    job_id: JobId,
    profile: Annotated[str, Body(max_length=64, description=_PROFILE)] = "",
    options: Annotated[dict[str, Any] | None, Body(description="As in the upload's query.")] = None,
) -> models.Job:
    """Run a stored original again, as a new job that is never forwarded."""
    override = routing.override(context.config, profile or None, options or {})
    parent = context.job(job_id)
    with context.sandbox() as sandbox:
        job = context.intake.trial(parent, sender_of(caller), override, sandbox)
    context.auditor.record(caller, "trial", job.id)
    return models.shown(context.store, [job])[0]


async def _once_ended(
    context: Context, request: Request, jobs: list[models.Job], seconds: float
) -> list[models.Job]:
    """Return the jobs as they stand when all have ended, the time is up or the client has left."""
    unfinished = deque(job.id for job in jobs)

    def have_ended() -> bool:
        while unfinished:
            job = queries.job(context.store, unfinished[0])
            if job and job.state in (JobState.QUEUED, JobState.RUNNING):
                return False
            unfinished.popleft()
        return True

    def as_they_stand() -> list[models.Job]:
        found = list(filter(None, (queries.job(context.store, job.id) for job in jobs)))
        shown = {job.id: job for job in models.shown(context.store, found)}
        return [shown.get(job.id, job) for job in jobs]

    pause = _FIRST_LOOK_SECONDS
    with anyio.move_on_after(seconds):
        while not await run_in_threadpool(have_ended) and not await request.is_disconnected():
            await anyio.sleep(pause)
            pause = min(1.5 * pause, _LOOK_SECONDS)
    return await run_in_threadpool(as_they_stand)


def _take_all(
    context: Context, caller: Caller, body: bodies.Body, take: Callable[[Spool], Job], channel: Channel
) -> Uploaded:
    endings = [ending for file in body.files for ending in _take_file(context, file, take)]
    jobs = list({ending.id: ending for _, ending in endings if isinstance(ending, Job)}.values())
    errors = [(name, ending) for name, ending in endings if isinstance(ending, Exception)]
    for _, error in errors:
        if not isinstance(error, NotDicomError):  # a zipped disc holds hundreds of a viewer's files
            statuses.log_refusal(error, channel, sender_of(caller))
    refused = [
        Refusal(file=name[:256], status=status.http, detail=status.detail)
        for name, error in errors
        for status in [statuses.status_of(error)]
    ]
    if not endings:
        raise ProblemError(400, "the request holds no file")
    if not jobs:
        # The cause that matters most: ours before the sender's, a damaged instance before a stray file.
        weights = [
            (each.status, not isinstance(e, NotDicomError))
            for each, (_, e) in zip(refused, errors, strict=True)
        ]
        worst = refused[weights.index(max(weights))]
        detail = worst.detail if len(refused) == 1 else f"no file was taken in; {worst.file}: {worst.detail}"
        raise ProblemError(worst.status, detail, refused=[each.model_dump() for each in refused])
    context.auditor.record(caller, "upload", *(job.id for job in jobs))
    return Uploaded(jobs=models.shown(context.store, jobs), refused=refused)


def _take_file(
    context: Context, file: bodies.File, take: Callable[[Spool], Job]
) -> Iterator[tuple[str, Job | Exception]]:
    try:
        if not zips.is_zip(file.spool.path):
            yield file.name, take(file.spool)
            return
        with zips.opened(file.spool.path, context.config.limits) as archive:
            for entry in zips.files_of(archive):
                try:
                    context.intake.require_size(entry.file_size)
                    with context.intake.spool() as spool:
                        zips.unpack(archive, entry, spool)
                        yield entry.filename, take(spool)
                except REFUSALS as error:
                    yield entry.filename, error
    except REFUSALS as error:
        yield file.name, error
