"""STOW-RS (PS3.18 10.5)."""

from contextlib import suppress
from typing import Annotated, Any
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, tostring

from fastapi import APIRouter, Path, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from pydicom.datadict import dictionary_VR, keyword_for_tag, tag_for_keyword
from python_multipart.multipart import parse_options_header

from service import routing, statuses
from service.api import bodies
from service.api.access import Uploader
from service.api.context import Context, Here
from service.api.problems import ProblemError
from service.api.trail import Caller
from service.api.uploads import sender_of, wish_of
from service.intake import REFUSALS
from workers import logs
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.jobs.files import Spool
from workers.jobs.records import Door, Job

router = APIRouter(prefix="/dicom-web/studies", tags=["DICOMweb"])

JSON, XML = "application/dicom+json", "application/dicom+xml"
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
            "content": {'multipart/related; type="application/dicom"': {"schema": {"type": "string"}}},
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
    if (
        kind != b"multipart/related"
        or parameters.get(b"type", b"application/dicom").lower() != b"application/dicom"
    ):
        raise ProblemError(415, 'the body must be multipart/related; type="application/dicom"')
    wish = wish_of(context, request.query_params.multi_items())
    async with bodies.received(context, request) as body:
        if not body.files:
            raise ProblemError(400, "the request holds no instance")
        jobs, failures = await run_in_threadpool(_take_all, context, caller, body, wish, study)
    root = f"{str(request.base_url).rstrip('/')}{router.prefix}"
    studies = {job.study_instance_uid for job in jobs}
    report = _attributes(
        RetrieveURL=f"{root}/{quote(studies.pop(), safe='')}" if len(studies) == 1 else None,
        FailedSOPSequence=failures,
        ReferencedSOPSequence=[_stored(root, job) for job in jobs],
    )
    status, accept = 200 if not failures else 202 if jobs else 409, request.headers.get("accept", "")
    if XML in accept and "json" not in accept:
        return Response(
            tostring(_as_xml(Element("NativeDicomModel"), report), "utf-8"), status, media_type=XML
        )
    return JSONResponse(report, status, media_type=JSON)


def _take_all(
    context: Context, caller: Caller, body: bodies.Body, wish: routing.Wish, study: str | None
) -> tuple[list[Job], list[dict[str, Any]]]:
    jobs, failures, passing = [], [], []
    for file in body.files:
        try:
            jobs.append(context.intake.take(file.spool, Door.STOW, sender_of(caller), wish, study))
        except REFUSALS as error:
            status = statuses.status_of(error)
            logs.warning(
                "instance refused", door=Door.STOW, status=f"{status.dimse:04X}", cause=status.detail
            )
            comment = status.detail[:64]
            failures.append(
                _attributes(ErrorComment=comment, **_identity(file.spool), FailureReason=status.dimse)
            )
            passing += [error] if status.http >= 500 else []
    if passing and not jobs:
        raise passing[0]
    context.trail.note(caller, "upload", *(job.id for job in jobs))
    return jobs, failures


def _identity(spool: Spool) -> dict[str, str]:
    with suppress(DicomError, OSError), Instance(spool.path) as instance:
        return {
            "ReferencedSOPClassUID": instance.sop_class_uid,
            "ReferencedSOPInstanceUID": instance.sop_instance_uid,
        }
    return {}


def _stored(root: str, job: Job) -> dict[str, Any]:
    study, series, instance = (
        quote(uid, safe="") for uid in (job.study_instance_uid, job.series_instance_uid, job.sop_instance_uid)
    )
    return _attributes(
        ReferencedSOPClassUID=job.sop_class_uid,
        ReferencedSOPInstanceUID=job.sop_instance_uid,
        RetrieveURL=f"{root}/{study}/series/{series}/instances/{instance}",
    )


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


def _as_xml(parent: Element, attributes: dict[str, Any]) -> Element:
    """In the Native DICOM Model (PS3.19 A.1)."""
    for tag, attribute in attributes.items():
        element = SubElement(
            parent,
            "DicomAttribute",
            {"tag": tag, "vr": attribute["vr"], "keyword": keyword_for_tag(int(tag, 16))},
        )
        for number, value in enumerate(attribute["Value"], 1):
            if attribute["vr"] == "SQ":
                _as_xml(SubElement(element, "Item", number=str(number)), value)
            else:
                SubElement(element, "Value", number=str(number)).text = str(value)
    return parent
