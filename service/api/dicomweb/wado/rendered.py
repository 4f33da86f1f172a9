"""WADO-RS for rendered resources and thumbnails (PS3.18 8.3.5, 10.4.1.1.3 and 10.4.1.1.4)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from service.api.dicomweb import parts
from service.api.dicomweb.negotiation import MediaRange, media_ranges
from service.api.dicomweb.parts import Part
from service.api.dicomweb.wado import bulk_data
from service.api.dicomweb.wado.bulk_data import DOCUMENT, Value, stored_value
from service.api.dicomweb.wado.resources import FRAMES, LEVELS, Named, Resource, require_frames, route
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError
from workers.viewing.models import Description, Rendering, Viewport

router = APIRouter()

PICTURE_TYPES = ("image/jpeg", "image/png", "image/gif")
REPORT_TYPES = ("text/html", "text/plain")
DOCUMENT_TYPES = ("application/pdf", "text/xml")
VIDEO_TYPES = ("video/mp4", "video/mpeg")
THUMBNAIL = Viewport(128, 128)
_ALL_TYPES = (*PICTURE_TYPES, *REPORT_TYPES, *DOCUMENT_TYPES, *VIDEO_TYPES)
_NOT_SUPPORTED = ("annotation", "iccprofile")
MAX_VIEWPORT = 8192
_FUNCTIONS = {"linear": "LINEAR", "linear-exact": "LINEAR_EXACT", "sigmoid": "SIGMOID"}
_FAR = 1e12


def _rendering(
    viewport: Annotated[
        str, Query(description="`width,height` to fit into, then perhaps a region's `x,y,width,height`.")
    ] = "",
    window: Annotated[
        str, Query(description="`center,width,function`, the last being linear, linear-exact or sigmoid.")
    ] = "",
    quality: Annotated[str, Query(description="Of JPEG, from 1 to 100.")] = str(Rendering.quality),
) -> Rendering:
    level = _number("quality", quality)
    if level not in range(1, 101):
        raise ProblemError(400, "quality: it is a whole number from 1 to 100")
    return Rendering(
        _viewport(viewport) if viewport else None, _window(window) if window else None, int(level)
    )


def _viewport(text: str) -> Viewport:
    listed = text.split(",")
    if not 2 <= len(listed) <= 6:
        raise ProblemError(400, "viewport: it is width,height, or width,height,x,y,width,height")
    width, height, x, y, *size = (
        _number("viewport", each) if each else None for each in [*listed, *[""] * 4][:6]
    )
    if not (width and height and all(1 <= n <= MAX_VIEWPORT and n.is_integer() for n in (width, height))):
        raise ProblemError(400, f"viewport: its width and height are whole numbers from 1 to {MAX_VIEWPORT}")
    if 0 in size:
        raise ProblemError(400, "viewport: its region is empty")
    return Viewport(int(width), int(height), x or 0, y or 0, *size)


def _window(text: str) -> tuple[float, float, str]:
    center, _, rest = text.partition(",")
    width, _, function = rest.partition(",")
    known = _FUNCTIONS.get(function.lower().replace("_", "-") or "linear")
    if known is None:
        raise ProblemError(400, f"window: its function is one of {', '.join(_FUNCTIONS)}")
    found = _number("window", center), _number("window", width), known
    if found[1] <= 0 or (known == "LINEAR" and found[1] < 1):
        raise ProblemError(400, "window: its width is above 0, and at least 1 for linear")
    return found


def _number(name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not abs(number) <= _FAR:
        raise ProblemError(400, f"{name}: a number is missing, malformed or too large")
    return number


Asked = Annotated[Rendering, Depends(_rendering)]


@route(router, [*LEVELS, FRAMES], "rendered", (*_ALL_TYPES, "multipart/related"))
def retrieve_rendered(resource: Named, rendering: Asked) -> Response:
    """Pictures as JPEG, PNG or GIF; reports as HTML or text; documents and video as they are stored."""
    accepted = media_ranges(resource.accept)
    if resource.is_instance:
        answer = _of_instance(resource, accepted, rendering)
    else:
        answer = parts.related(_of_all(resource.instances(), accepted, rendering))
        if answer.status_code == 204:
            raise ProblemError(406, "no instance can be rendered in a media type that is accepted")
    query = resource.request.query_params
    if ignored := [name for name in _NOT_SUPPORTED if query.get(name, "no") != "no"]:
        answer.headers["Warning"] = f'299 pacspress "Not supported, and ignored: {", ".join(ignored)}"'
    return resource.audited("retrieve-rendered", answer)


@route(router, [*LEVELS, FRAMES], "thumbnail", PICTURE_TYPES)
def retrieve_thumbnail(resource: Named, rendering: Asked) -> Response:
    """The first image's representative or first frame, fitted to `viewport`, or else to 128 × 128."""
    kind, _ = _selected(media_ranges(resource.accept), PICTURE_TYPES)
    instances = resource.instances()
    instance = next((each for each in instances if each.description.frames), instances[0])
    require_frames(instance)
    is_named = "frames" in resource.request.path_params
    index = resource.frame_indices(instance)[0] if is_named else instance.description.representative_frame
    picture = instance.picture(index, kind, replace(rendering, viewport=rendering.viewport or THUMBNAIL))
    return resource.audited("retrieve-thumbnail", Response(picture, media_type=kind), [instance.stored])


def _of_instance(resource: Resource, accepted: list[MediaRange], rendering: Rendering) -> Response:
    (instance,) = resource.instances()
    named = resource.frame_indices(instance) if "frames" in resource.request.path_params else None
    offered = PICTURE_TYPES if named else offered_types(instance.description)
    if not offered:
        raise ProblemError(406, f"the instance cannot be rendered: {instance.description.no_frames_reason}")
    kind, every_frame = _selected(accepted, offered)
    if value := _stored(instance, kind):
        return bulk_data.respond(value, resource.request.headers.get("range", ""), multipart=every_frame)
    made = _made(instance, kind, named or _indices(instance, kind, every_frame), rendering)
    several = named and len(named) > 1 and kind != "image/gif"
    return parts.related(made) if every_frame or several else parts.single(next(made))


def _of_all(
    instances: list[ServedInstance], accepted: list[MediaRange], rendering: Rendering
) -> Iterator[Part]:
    """Instances that have no form among the accepted ones, such as a report among pictures, are left out."""
    for instance in instances:
        if found := _best(accepted, offered_types(instance.description)):
            if value := _stored(instance, found[0]):
                yield value.part()
            else:
                yield from _made(instance, found[0], _indices(instance, *found), rendering)


def offered_types(found: Description) -> tuple[str, ...]:
    """The default first."""
    if found.document_type in DOCUMENT_TYPES:
        return (found.document_type,)
    if found.is_report:
        return REPORT_TYPES
    pictures = PICTURE_TYPES if found.frames else ()
    video = (found.video_type,) if found.video_type else ()
    return video + pictures if found.is_video_class else pictures + video


def _best(accepted: list[MediaRange], offered: Sequence[str]) -> tuple[str, bool] | None:
    """A media type, and whether it was asked for inside multipart/related."""
    fitting = (
        (kind, each.kind.startswith(b"multipart/"))
        for each in accepted
        for kind in offered
        if each.takes_parts(kind)
    )
    return next(fitting, None)


def _selected(accepted: list[MediaRange], offered: Sequence[str]) -> tuple[str, bool]:
    if found := _best(accepted, offered):
        return found
    raise ProblemError(406, f"this is rendered as {', '.join(offered)}")


def _stored(instance: ServedInstance, kind: str) -> Value | None:
    path = DOCUMENT if kind in DOCUMENT_TYPES else instance.description.pixel_path
    return stored_value(instance, path, kind) if kind in DOCUMENT_TYPES + VIDEO_TYPES else None


def _indices(instance: ServedInstance, kind: str, every_frame: bool) -> Sequence[int]:
    found = instance.description
    return range(found.frames) if every_frame or kind == "image/gif" else [found.representative_frame]


def _made(
    instance: ServedInstance, kind: str, indices: Sequence[int], rendering: Rendering
) -> Iterator[Part]:
    whole = {"Content-Location": f"{instance.url}/rendered"}
    if kind in REPORT_TYPES:
        yield Part(kind, [instance.report(kind)], headers=whole)
    elif kind == "image/gif" and len(indices) > 1:
        yield Part(kind, instance.animation(indices, rendering), headers=whole)
    else:
        for index in indices:
            location = {"Content-Location": f"{instance.url}/frames/{index + 1}/rendered"}
            yield Part(kind, [instance.picture(index, kind, rendering)], headers=location)
