"""STOW-RS (PS3.18 10.5)."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, Path, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from pydicom.datadict import dictionary_VR, tag_for_keyword
from python_multipart.multipart import parse_options_header

from service.api import bodies
from service.api.access import proxies
from service.api.access.auditing import Caller
from service.api.access.authentication import Uploader
from service.api.context import Context, Here
from service.api.dicomweb import native_model
from service.api.dicomweb.assembly import METADATA_TYPES, Submission, first_text
from service.api.dicomweb.native_model import JSON, XML, Attributes
from service.api.dicomweb.negotiation import media_ranges
from service.api.problems import ProblemError
from service.api.rest.uploads import override_of, sender_of
from service.config import routing
from service.intake import statuses
from service.intake.ingest import REFUSALS
from workers.catalog import store_id
from workers.catalog.records import Channel
from workers.database.connection import storable
from workers.dicom.errors import DicomError, LimitError
from workers.dicom.instance import Instance
from workers.jobs.records import Job
from workers.net.transport import MARK_HEADER
from workers.storage.disk import Spool


async def require_other_site(context: Here, request: Request) -> None:
    """Refuse a request of this site's own forwarder or pull, before anything is stored or found."""
    mark = request.headers.get(MARK_HEADER)
    if mark and mark == await run_in_threadpool(store_id.mark, context.config.data):
        raise ProblemError(508, "the request comes from this same site", {MARK_HEADER: mark})


router = APIRouter(prefix="/dicom-web/studies", tags=["DICOMweb"], dependencies=[Depends(require_other_site)])

_DICOM = "application/dicom"
_DOES_NOT_MATCH_SOP_CLASS = 0xB007
"""A Warning Reason (PS3.18 I.2.1)."""
_REPORT = {JSON: {"schema": {"type": "object"}}, XML: {}}
_DESCRIBED: dict[str, Any] = {
    "response_class": Response,
    "responses": {
        code: {"description": description, "content": _REPORT}
        for code, description in ((200, "All stored"), (202, "Some stored"), (409, "None stored"))
    },
    "openapi_extra": {
        "requestBody": {
            "required": True,
            "content": {
                kind: {"schema": {"type": "string"}}
                for kind in (*(f'multipart/related; type="{each}"' for each in (_DICOM, JSON, XML)), _DICOM)
            },
        }
    },
}


@router.post("", **_DESCRIBED)
async def store_instances(context: Here, caller: Uploader, request: Request) -> Response:
    """The query takes `profile` and options, as for jobs."""
    return await _store(context, caller, request, None)


@router.post("/{study}", **_DESCRIBED)
async def store_in_study(
    context: Here, caller: Uploader, request: Request, study: Annotated[str, Path()]
) -> Response:
    """Instances of any other study are refused."""
    return await _store(context, caller, request, study)


async def _store(context: Context, caller: Caller, request: Request, study: str | None) -> Response:
    kind, parameters = parse_options_header(request.headers.get("content-type", ""))
    named = parse_options_header(parameters.get(b"type", _DICOM.encode()).strip(b'"'))[0]
    is_multipart = kind.strip() == b"multipart/related"
    root_type = (named if is_multipart else kind).strip().decode("latin-1").lower()
    if root_type != _DICOM and not (is_multipart and root_type in METADATA_TYPES):
        raise ProblemError(
            415, f"the body must be {_DICOM}, or multipart/related of {_DICOM}, {JSON} or {XML}"
        )
    query = request.query_params
    override = override_of(context, (pair for pair in query.multi_items() if pair[0] != "accept"))
    async with bodies.received(context, request) as body:
        if root_type == _DICOM:
            offered = [_whole(each.spool) for each in body.files]
        else:
            offered = await run_in_threadpool(_described, context, body, root_type)
        if not offered:
            raise ProblemError(400, "the request holds no instance")
        jobs, failures = await run_in_threadpool(_take_all, context, caller, offered, override, study)
    root = f"{proxies.public_url(request)}{router.prefix}"
    studies = {job.instance.study_instance_uid for job in jobs} - {""}
    report = _attributes(
        RetrieveURL=f"{root}/{quote(studies.pop(), safe='')}" if len(studies) == 1 else None,
        FailedSOPSequence=failures,
        ReferencedSOPSequence=[_stored(root, job) for job in jobs],
    )
    status = 200 if not failures and all(map(_has_place, jobs)) else 202 if jobs else 409
    if _prefers_xml(query.get("accept") or request.headers.get("accept", "")):
        return Response(native_model.document(report), status, media_type=XML)
    return JSONResponse(report, status, media_type=JSON)


def _prefers_xml(accept: str) -> bool:
    """JSON is the default, and wins where both have the same weight."""
    ranges = media_ranges(accept)
    xml = max((each.weight for each in ranges if each.kind == XML.encode()), default=0)
    return xml > max((each.weight for each in ranges if each.kind.endswith(b"json")), default=0)


@dataclass(frozen=True)
class _Offered:
    """An instance of a request: how to get its file, and how to name it among the failures."""

    file: Callable[[], AbstractContextManager[Spool]]
    identity: Callable[[], dict[str, str]]


def _whole(spool: Spool) -> _Offered:
    return _Offered(lambda: nullcontext(spool), partial(_identity, spool))


def _described(context: Context, body: bodies.Body, root_type: str) -> list[_Offered]:
    """Return the instances of a request of metadata and bulk data."""
    submission = Submission(body.files, root_type)
    if len(submission.instances) > (most := context.config.limits.max_upload_files):
        raise LimitError(f"the request has more than {most:,} instances, the limit")

    @contextmanager
    def file(attributes: Attributes) -> Iterator[Spool]:
        with context.intake.spool() as spool:
            submission.write(attributes, spool)
            yield spool

    def identity(attributes: Attributes) -> dict[str, str]:
        tags = {"ReferencedSOPClassUID": "00080016", "ReferencedSOPInstanceUID": "00080018"}
        return {keyword: storable(first_text(attributes, tag)) for keyword, tag in tags.items()}

    return [_Offered(partial(file, each), partial(identity, each)) for each in submission.instances]


def _take_all(
    context: Context, caller: Caller, offered: list[_Offered], override: routing.Override, study: str | None
) -> tuple[list[Job], list[dict[str, Any]]]:
    jobs, failures, passing = [], [], []
    for each in offered:
        try:
            with each.file() as spool:
                jobs.append(context.intake.take(spool, Channel.STOW, sender_of(caller), override, study))
        except REFUSALS as error:
            status = statuses.status_of(error)
            statuses.log_refusal(error, Channel.STOW, sender_of(caller))
            comment = status.detail[:64].replace("\\", "/")  # its VR is LO
            failures.append(_attributes(ErrorComment=comment, **each.identity(), FailureReason=status.dimse))
            passing += [error] if status.http >= 500 else []
    if passing and not jobs:
        raise passing[0]
    context.auditor.record(caller, "upload", *(job.id for job in jobs))
    return jobs, failures


def _identity(spool: Spool) -> dict[str, str]:
    """From the data set, or where that cannot be read from the file meta information."""
    for meta_only in (False, True):
        with suppress(DicomError, OSError), Instance(spool.path, meta_only=meta_only) as instance:
            return {
                "ReferencedSOPClassUID": storable(instance.sop_class_uid),
                "ReferencedSOPInstanceUID": storable(instance.sop_instance_uid),
            }
    return {}


def _stored(root: str, job: Job) -> dict[str, Any]:
    study, series, instance = (
        quote(uid, safe="")
        for uid in (
            job.instance.study_instance_uid,
            job.instance.series_instance_uid,
            job.instance.sop_instance_uid,
        )
    )
    return _attributes(
        ReferencedSOPClassUID=job.instance.sop_class_uid,
        ReferencedSOPInstanceUID=job.instance.sop_instance_uid,
        RetrieveURL=f"{root}/{study}/series/{series}/instances/{instance}" if _has_place(job) else None,
        WarningReason=None if _has_place(job) else _DOES_NOT_MATCH_SOP_CLASS,
    )


def _has_place(job: Job) -> bool:
    """With no Study or Series Instance UID it is stored and forwarded, but no viewer can ask for it."""
    return bool(job.instance.study_instance_uid and job.instance.series_instance_uid)


def _attributes(**values: object) -> dict[str, Any]:
    """In the DICOM JSON model (PS3.18 F.2), without those that are empty."""
    return {
        f"{tag_for_keyword(keyword):08X}": {
            "vr": dictionary_VR(keyword),
            "Value": value if isinstance(value, list) else [value],
        }
        for keyword, value in values.items()
        if value
    }
