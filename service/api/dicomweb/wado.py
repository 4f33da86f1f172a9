"""WADO-RS for studies, series and instances (PS3.18 10.4)."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request
from fastapi.responses import StreamingResponse

from service.api.access import Reader
from service.api.context import Context, Here
from service.api.dicomweb.negotiation import Wanted
from service.api.problems import ProblemError
from service.api.trail import Caller
from workers.delivery.forms import Choice
from workers.delivery.preparation import DamagedFileError, PreparationError, prepared
from workers.delivery.transport import OutboundFile
from workers.jobs import stored_instances
from workers.jobs.records import Job
from workers.pipeline.report import Fidelity

router = APIRouter(prefix="/dicom-web/studies", tags=["DICOMweb"])

Uid = Annotated[str, Path(max_length=256, pattern=r"^[^\x00]+$")]
MostLoss = Annotated[
    Fidelity | None, Query(description="The most loss that is wanted. Unset: `http.wado_fidelity`.")
]
_CHUNK_BYTES = 1 << 20
_DESCRIBED: dict[str, Any] = {
    "response_class": StreamingResponse,
    "responses": {
        200: {"description": "The instances", "content": {"multipart/related": {}, "application/dicom": {}}}
    },
}


@router.get("/{study}", **_DESCRIBED)
def retrieve_study(
    context: Here, caller: Reader, request: Request, study: Uid, fidelity: MostLoss = None
) -> StreamingResponse:
    """Uncompressed, unless Accept names a `transfer-syntax`, or `*` for what is stored."""
    return _retrieve(context, caller, request, stored_instances.find(context.store, study), fidelity)


@router.get("/{study}/series/{series}", **_DESCRIBED)
def retrieve_series(
    context: Here, caller: Reader, request: Request, study: Uid, series: Uid, fidelity: MostLoss = None
) -> StreamingResponse:
    return _retrieve(context, caller, request, stored_instances.find(context.store, study, series), fidelity)


@router.get("/{study}/series/{series}/instances/{instance}", **_DESCRIBED)
def retrieve_instance(
    context: Here, caller: Reader, request: Request, study: Uid, series: Uid, instance: Uid
) -> StreamingResponse:
    """The UID that came in gives the unchanged pixels; a result's new UID gives that result."""
    jobs = stored_instances.find(context.store, study, series, instance)
    derived = bool(jobs) and jobs[0].sop_instance_uid != instance
    return _retrieve(context, caller, request, jobs, Fidelity.LOSSY if derived else Fidelity.LOSSLESS)


def _retrieve(
    context: Context, caller: Caller, request: Request, jobs: Sequence[Job], fidelity: Fidelity | None
) -> StreamingResponse:
    if not jobs:
        raise ProblemError(404, "no such instance is stored")
    wanted = Wanted.of(request.headers.get("accept", ""), single="instance" in request.path_params)
    most_loss = fidelity or context.config.http.wado_fidelity
    plans = [list(wanted.choices(stored_instances.of(context.store, job), most_loss)) for job in jobs]
    if not all(plans):
        raise ProblemError(406, "an instance cannot be had in the transfer syntax and fidelity asked for")
    boundary = uuid.uuid4().hex if wanted.multipart else None
    chunks = _chunks(context, plans, boundary)
    first = next(chunks)  # so that trouble with the first instance is still told with a status
    context.trail.note(caller, "retrieve", *(job.id for job in jobs))
    kind = (
        f'multipart/related; type="application/dicom"; boundary={boundary}'
        if boundary
        else "application/dicom"
    )
    return StreamingResponse(chain([first], chunks), media_type=kind)


def _chunks(context: Context, plans: Sequence[Sequence[Choice]], boundary: str | None) -> Iterator[bytes]:
    """A later failure breaks the connection, so that no client takes part of a study for the whole."""
    for choices in plans:
        with ExitStack() as made:
            outbound = _first_possible(context, choices, made)
            if boundary:
                syntax = "".join(each for each in outbound.transfer_syntax if each in "0123456789.")
                head = f"Content-Type: application/dicom; transfer-syntax={syntax}"
                size = outbound.path.stat().st_size
                yield f"--{boundary}\r\n{head}\r\nContent-Length: {size}\r\n\r\n".encode()
            with outbound.path.open("rb") as file:
                while chunk := file.read(_CHUNK_BYTES):
                    yield chunk
        if boundary:
            yield b"\r\n"
    if boundary:
        yield f"--{boundary}--\r\n".encode()


def _first_possible(context: Context, choices: Sequence[Choice], made: ExitStack) -> OutboundFile:
    problem = ProblemError(406, "it cannot be had in that form")
    with context.sandboxes.borrowed() as sandbox:
        for choice in choices:
            try:
                return made.enter_context(prepared(choice, sandbox, context.store.files.scratch))
            except PreparationError as error:
                problem = ProblemError(500 if isinstance(error, DamagedFileError) else 406, str(error))
    raise problem
