"""WADO-RS for studies, series and instances (PS3.18 10.4)."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response

from service.api.access import Reader
from service.api.context import Context, Here
from service.api.dicomweb import parts
from service.api.dicomweb.negotiation import Wanted
from service.api.dicomweb.parts import Part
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
_DESCRIBED: dict[str, Any] = {
    "response_class": Response,
    "responses": {
        200: {"description": "The instances", "content": {"multipart/related": {}, "application/dicom": {}}}
    },
}


@router.get("/{study}", **_DESCRIBED)
def retrieve_study(
    context: Here, caller: Reader, request: Request, study: Uid, fidelity: MostLoss = None
) -> Response:
    """Uncompressed, unless Accept names a `transfer-syntax`, or `*` for what is stored."""
    return _retrieve(context, caller, request, stored_instances.find(context.store, study), fidelity)


@router.get("/{study}/series/{series}", **_DESCRIBED)
def retrieve_series(
    context: Here, caller: Reader, request: Request, study: Uid, series: Uid, fidelity: MostLoss = None
) -> Response:
    return _retrieve(context, caller, request, stored_instances.find(context.store, study, series), fidelity)


@router.get("/{study}/series/{series}/instances/{instance}", **_DESCRIBED)
def retrieve_instance(
    context: Here, caller: Reader, request: Request, study: Uid, series: Uid, instance: Uid
) -> Response:
    """The UID that came in gives the unchanged pixels; a result's new UID gives that result."""
    jobs = stored_instances.find(context.store, study, series, instance)
    derived = bool(jobs) and jobs[0].sop_instance_uid != instance
    return _retrieve(context, caller, request, jobs, Fidelity.LOSSY if derived else Fidelity.LOSSLESS)


def _retrieve(
    context: Context, caller: Caller, request: Request, jobs: Sequence[Job], fidelity: Fidelity | None
) -> Response:
    if not jobs:
        raise ProblemError(404, "no such instance is stored")
    wanted = Wanted.of(request.headers.get("accept", ""), single="instance" in request.path_params)
    most_loss = fidelity or context.config.http.wado_fidelity
    plans = [list(wanted.choices(stored_instances.of(context.store, job), most_loss)) for job in jobs]
    if not all(plans):
        raise ProblemError(406, "an instance cannot be had in the transfer syntax and fidelity asked for")
    made = _parts(context, plans)
    answer = parts.related(made) if wanted.multipart else parts.single(_only(made))
    context.trail.note(caller, "retrieve", *(job.id for job in jobs))
    return answer


def _only(made: Iterator[Part]) -> Part:
    """Its file is deleted when the iterator moves on, so that happens after its last chunk."""
    part = next(made)
    return Part(part.media_type, chain(part.chunks, (chunk for each in made for chunk in each.chunks)))


def _parts(context: Context, plans: Sequence[Sequence[Choice]]) -> Iterator[Part]:
    for choices in plans:
        with ExitStack() as made:
            outbound = _first_possible(context, choices, made)
            length = {"Content-Length": str(outbound.path.stat().st_size)}
            chunks = iter(partial(made.enter_context(outbound.path.open("rb")).read, parts.CHUNK_BYTES), b"")
            yield Part("application/dicom", chunks, outbound.transfer_syntax, length)


def _first_possible(context: Context, choices: Sequence[Choice], made: ExitStack) -> OutboundFile:
    problem = ProblemError(406, "it cannot be had in that form")
    with context.sandboxes.borrowed() as sandbox:
        for choice in choices:
            try:
                return made.enter_context(prepared(choice, sandbox, context.store.files.scratch))
            except PreparationError as error:
                problem = ProblemError(500 if isinstance(error, DamagedFileError) else 406, str(error))
    raise problem
