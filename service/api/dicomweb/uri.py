"""WADO-URI (PS3.18 chapter 9). Each request is translated into the WADO-RS request that means the same."""

import json
from dataclasses import replace
from typing import Annotated, Literal, Self

from fastapi import APIRouter, Query, Request, Response
from pydantic import ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from service.api.access.authentication import Reader
from service.api.context import Here
from service.api.dicomweb.negotiation import MediaRange, QueryParameters, media_ranges
from service.api.dicomweb.wado import instances, rendered, resources
from service.api.dicomweb.wado.rendered import MAX_VIEWPORT
from service.api.dicomweb.wado.resources import Resource
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError
from workers.codecs import syntaxes
from workers.viewing.models import Description, Rendering, Viewport

router = APIRouter(tags=["DICOMweb"])

_DICOM = "application/dicom"
_MEDIA_TYPES = (
    *(_DICOM, *rendered.PICTURE_TYPES, *rendered.REPORT_TYPES),
    *(*rendered.DOCUMENT_TYPES, *rendered.VIDEO_TYPES),
)
_OF_PICTURES = {"rows", "columns", "region", "window_center", "window_width", "frame_number"}
_ROWS, _COLUMNS = "00280010", "00280011"
_UID, _FRACTION = r"^[^\x00]{1,256}$", r" *([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})? *"


class Parameters(QueryParameters):
    """The query parameters of PS3.18 9.1.2, 9.4.1.2 and 9.5.1.2."""

    model_config = ConfigDict(alias_generator=to_camel, allow_inf_nan=False)

    request_type: Literal["WADO"]
    study: str = Field(alias="studyUID", pattern=_UID)
    series: str = Field(alias="seriesUID", pattern=_UID)
    instance: str = Field(alias="objectUID", pattern=_UID)
    content_type: str = Field(default="", description="Media types, as in Accept, which they go before.")
    transfer_syntax: str = Field(
        default="", pattern=r"^[0-9.*, ]*$", description="A UID, or `*` for what is stored."
    )
    anonymize: str = Field(default="no", description="Refused, since nothing is anonymised here.")
    frame_number: int | None = Field(default=None, ge=1, lt=10**9)
    rows: int | None = Field(default=None, ge=1, le=MAX_VIEWPORT)
    columns: int | None = Field(default=None, ge=1, le=MAX_VIEWPORT)
    region: str | None = Field(
        default=None,
        pattern=f"^{','.join([_FRACTION] * 4)}$",
        description="`left,top,right,bottom`, as fractions of the image from 0 to 1.",
    )
    window_center: float | None = Field(default=None, ge=-1e12, le=1e12)
    window_width: float | None = Field(default=None, ge=1, le=1e12)
    image_quality: int = Field(default=Rendering.quality, ge=1, le=100, description="Of JPEG.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        left, top, right, bottom = self.corners
        if not (left < right <= 1 and top < bottom <= 1):
            raise ProblemError(400, "region: it is left,top,right,bottom, from 0 to 1, and not empty")
        if (self.window_center is None) != (self.window_width is None):
            raise ProblemError(400, "windowCenter and windowWidth must be given together")
        if self.anonymize.lower() != "no":
            raise ProblemError(400, "anonymize: instances are not anonymised here, so none is sent")
        return self

    @property
    def corners(self) -> list[float]:
        return [float(each) for each in (self.region or "0,0,1,1").split(",")]

    @property
    def is_for_picture(self) -> bool:
        return any(getattr(self, name) is not None for name in _OF_PICTURES)


@router.get(
    "/wado",
    response_class=Response,
    responses={200: {"description": "The instance", "content": {kind: {} for kind in _MEDIA_TYPES}}},
)
def retrieve_by_uri(
    context: Here, caller: Reader, request: Request, given: Annotated[Parameters, Query()]
) -> Response:
    """WADO-URI: one instance, as DICOM or rendered."""
    frames = {"frames": str(given.frame_number)} if given.frame_number else {}
    request.scope["path_params"] = given.model_dump(include={"study", "series", "instance"}) | frames
    resource = resources.named(context, caller, request)
    (instance,) = resource.instances()
    kind = _media_type(given, media_ranges(given.content_type or resource.accept), instance)
    if kind == _DICOM:
        return _as_dicom(resource, given)
    if given.frame_number and given.frame_number > resources.require_frames(instance):
        raise ProblemError(400, f"frameNumber: the last frame is {instance.description.frames:,}")
    answer = rendered.retrieve_rendered(replace(resource, accept=kind), _rendering(given, instance))
    if "presentationUID" in request.query_params:
        answer.headers.append("Warning", '299 pacspress "Not supported, and ignored: presentationUID"')
    return answer


def _media_type(given: Parameters, accepted: list[MediaRange], instance: ServedInstance) -> str:
    """Return the best media type that is accepted. A wildcard stands for the instance's default."""
    for each in accepted:
        if each.kind == _DICOM.encode() and (given.content_type or not given.is_for_picture):
            return _DICOM  # which needs no frame, and so suits an instance that cannot be decoded
        offered = _offered(given, instance.description)
        if kind := next(filter(each.takes, offered), None):
            return kind
    raise ProblemError(406, f"this is served as {', '.join(_offered(given, instance.description))}")


def _offered(given: Parameters, found: Description) -> tuple[str, ...]:
    """Return an instance's media types. The default is first: JPEG for one frame, and HTML for a report."""
    if given.is_for_picture:
        return rendered.PICTURE_TYPES
    others = rendered.offered_types(found)
    is_shown = (found.frames == 1 or found.is_report) and not given.transfer_syntax
    return (*others, _DICOM) if is_shown else (_DICOM, *others)


def _as_dicom(resource: Resource, given: Parameters) -> Response:
    """A syntax that cannot be had gives way to explicit VR little endian, the default."""
    if given.is_for_picture:
        raise ProblemError(400, f"a frame, size, region or window cannot be asked of {_DICOM}")
    barred = ("", syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG)
    named = [each for each in given.transfer_syntax.replace(" ", "").split(",") if each not in barred]
    accept = ",".join([*(f"{_DICOM}; transfer-syntax={each}" for each in named), _DICOM])
    answer = instances.retrieve_instances(replace(resource, accept=accept))
    answer.headers["Content-Type"] = _DICOM
    return answer


def _rendering(given: Parameters, instance: ServedInstance) -> Rendering:
    center, width = given.window_center, given.window_width
    window = None if center is None or width is None else (center, width, "LINEAR")
    return Rendering(_viewport(given, instance), window, given.image_quality)


def _viewport(given: Parameters, instance: ServedInstance) -> Viewport | None:
    """Rows and columns are each a maximum. A region without either keeps its own size."""
    is_scaled = given.rows or given.columns
    box = Viewport(given.columns or MAX_VIEWPORT, given.rows or MAX_VIEWPORT) if is_scaled else None
    if not given.region:
        return box
    resources.require_frames(instance)
    attributes = json.loads(instance.attributes())
    columns, rows = (attributes[tag]["Value"][0] for tag in (_COLUMNS, _ROWS))
    left, top, right, bottom = (a * b for a, b in zip(given.corners, (columns, rows) * 2, strict=True))
    width, height = right - left, bottom - top
    box = box or Viewport(*(min(max(1, round(each)), MAX_VIEWPORT) for each in (width, height)))
    return Viewport(box.width, box.height, left, top, width, height)
