"""WADO-RS for frames, pixel data and bulk data (PS3.18 10.4.1.1.5 and 10.4.1.1.6)."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Path, Response

from service.api.dicomweb import parts
from service.api.dicomweb.negotiation import MediaRange, media_ranges
from service.api.dicomweb.parts import Part
from service.api.dicomweb.wado import bulk_types
from service.api.dicomweb.wado.bulk_types import FRAME_TYPES, OCTET_STREAM, TYPE_OF
from service.api.dicomweb.wado.resources import (
    FRAMES,
    INSTANCE,
    LEVELS,
    Named,
    Resource,
    require_frames,
    route,
)
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError
from workers.codecs import syntaxes

router = APIRouter()

_RELATED = ("multipart/related",)
_UNCOMPRESSED = (syntaxes.EXPLICIT_LITTLE,)
DOCUMENT = "00420011"
_ONE_RANGE = re.compile(r"bytes=(\d{1,18})?-(\d{1,18})?", re.ASCII)


@dataclass(frozen=True)
class Value:
    """A value of known length, sent whole or by the bytes that a Range header names (RFC 9110 14)."""

    media_type: str
    syntax: str
    url: str
    length: int
    read: Callable[[range], Iterator[bytes]]

    def part(self, span: range | None = None) -> Part:
        headers = {"Content-Location": self.url, "Content-Length": str(len(span) if span else self.length)}
        if span:
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{self.length}"
        return Part(self.media_type, self.read(span or range(self.length)), self.syntax, headers)


@route(router, [FRAMES], "", (*_RELATED, *FRAME_TYPES))
def retrieve_frames(resource: Named) -> Response:
    """Uncompressed, unless Accept names another type or `transfer-syntax`. A video's frames are decoded."""
    (instance,) = resource.instances()
    indices = resource.frame_indices(instance)
    accepted, multipart = _accepted(resource, instance, single=len(indices) == 1)
    made = _frames(instance, indices, accepted)
    return resource.audited("retrieve-frames", parts.related(made) if multipart else parts.single(next(made)))


@route(router, LEVELS, "pixeldata", _RELATED)
def retrieve_pixel_data(resource: Named) -> Response:
    """Of each instance, one part if uncompressed or a video's stream, and else one for each frame."""
    accepted = _multipart_only(resource)
    images = (each for each in resource.instances() if each.description.pixel_path)
    made = (part for each in images for part in _pixel_parts(each, accepted))
    return resource.audited("retrieve-bulkdata", parts.related(made))


@route(router, LEVELS, "bulkdata", _RELATED)
def retrieve_bulk_data(resource: Named) -> Response:
    """The pixel data and every other long binary value. Each part's Content-Location is its BulkDataURI."""
    accepted = _multipart_only(resource)

    def made(instance: ServedInstance) -> Iterator[Part]:
        pixels = instance.description.pixel_path
        for path in instance.bulk_lengths:
            if path != pixels:
                yield _value(instance, path, accepted, default=OCTET_STREAM).part()
        if pixels:
            yield from _pixel_parts(instance, accepted)

    return resource.audited(
        "retrieve-bulkdata", parts.related(part for each in resource.instances() for part in made(each))
    )


@route(router, [INSTANCE], "bulkdata/{attribute:path}", ("*/*",), name="attribute")
def retrieve_attribute(
    resource: Named, attribute: Annotated[str, Path(description="As a BulkDataURI gives it.")]
) -> Response:
    """One value, or the bytes of it that a Range header names."""
    (instance,), path = resource.instances(), attribute.upper()
    is_pixels = path == instance.description.pixel_path != ""
    if not (is_pixels or path in instance.bulk_lengths):
        raise ProblemError(404, "the instance has no bulk data at that place")
    accepted, multipart = _accepted(resource, instance, single=True)
    value = _pixel_value(instance, accepted) if is_pixels else _value(instance, path, accepted)
    if value:
        answer = respond(value, resource.request.headers.get("range", ""), multipart=multipart)
    elif multipart or instance.description.frames == 1:
        made = _pixel_parts(instance, accepted)
        answer = parts.related(made) if multipart else parts.single(next(made))
    else:
        raise ProblemError(406, "several compressed frames are served only as multipart/related")
    return resource.audited("retrieve-bulkdata", answer)


def _accepted(resource: Resource, instance: ServedInstance, *, single: bool) -> tuple[list[MediaRange], bool]:
    """And whether they are multipart, which the best one that can be served decides."""
    listed = [each for each in media_ranges(resource.accept) if single or each.is_multipart]
    found = instance.description
    for each in listed:
        if bulk_types.frame_syntaxes([each], found) or each.content_type in (
            found.video_type,
            found.document_type,
        ):
            return [other for other in listed if other.is_multipart == each.is_multipart], each.is_multipart
    return _multipart_only(resource), True


def _multipart_only(resource: Resource) -> list[MediaRange]:
    accepted = [each for each in media_ranges(resource.accept) if each.is_multipart]
    if not accepted:
        raise ProblemError(406, f'try Accept: multipart/related; type="{OCTET_STREAM}"')
    return accepted


def _frames(instance: ServedInstance, indices: Iterable[int], accepted: list[MediaRange]) -> Iterator[Part]:
    wanted = bulk_types.frame_syntaxes(accepted, instance.description)
    if not wanted:
        raise ProblemError(406, "frames are not served in the media type and transfer syntax asked for")
    for index in indices:
        frame = instance.frame(index, wanted)
        headers = {
            "Content-Location": f"{instance.url}/frames/{index + 1}",
            "Content-Length": str(len(frame.data)),
        }
        yield Part(TYPE_OF[frame.syntax], [frame.data], frame.syntax, headers)


def _pixel_parts(instance: ServedInstance, accepted: list[MediaRange]) -> Iterator[Part]:
    if value := _pixel_value(instance, accepted):
        yield value.part()
    else:
        yield from _frames(instance, range(instance.description.frames), accepted)


def _pixel_value(instance: ServedInstance, accepted: list[MediaRange]) -> Value | None:
    """None if it is to be sent as compressed frames."""
    found = instance.description
    path, url = found.pixel_path, f"{instance.url}/bulkdata/{found.pixel_path}"
    if bulk_types.wants_stream(accepted, found):
        return stored_value(instance, path, found.video_type, found.video_syntax)
    if not found.frames and not found.video_syntax and path in instance.bulk_lengths:
        return _value(instance, path, accepted)  # uncompressed, but not as its attributes say
    length = -(-require_frames(instance) * found.frame_bits // 8)
    if bulk_types.frame_syntaxes(accepted, found)[:1] != _UNCOMPRESSED:
        return None
    return Value(OCTET_STREAM, syntaxes.EXPLICIT_LITTLE, url, length, partial(_uncompressed, instance))


def _value(instance: ServedInstance, path: str, accepted: list[MediaRange], default: str = "") -> Value:
    own = instance.description.document_type if path == DOCUMENT else None
    for each in accepted:
        if each.takes_parts(OCTET_STREAM) and each.syntax in ("", "*", *_UNCOMPRESSED):
            return stored_value(instance, path, OCTET_STREAM, syntaxes.EXPLICIT_LITTLE)
        if each.content_type == own:
            return stored_value(instance, path, each.content_type)
    if not default:
        raise ProblemError(406, f"this value is served as {OCTET_STREAM}")
    return stored_value(instance, path, default, syntaxes.EXPLICIT_LITTLE)


def stored_value(instance: ServedInstance, path: str, media_type: str, syntax: str = "") -> Value:
    url = f"{instance.url}/bulkdata/{path}"
    return Value(media_type, syntax, url, instance.bulk_lengths[path], partial(instance.bulk, path))


def _uncompressed(instance: ServedInstance, span: range) -> Iterator[bytes]:
    """Frames back to back, so that those of single bits need not start at a byte (PS3.5 8.1.1)."""
    bits, count = instance.description.frame_bits, instance.description.frames
    at, rest, rest_bits = 8 * span.start, 0, 0
    for index in range(at // bits, min(count, -(-8 * span.stop // bits))):
        data = instance.frame(index, _UNCOMPRESSED).data
        first, last = at - index * bits, min(bits, 8 * span.stop - index * bits)
        at += last - first
        if bits % 8 == 0:
            yield data[first // 8 : last // 8]
            continue
        joined = rest | (int.from_bytes(data, "little") & (1 << last) - 1) >> first << rest_bits
        whole, rest_bits = divmod(rest_bits + last - first, 8)
        yield joined.to_bytes(whole + 1, "little")[:whole]
        rest = joined >> 8 * whole
    if rest_bits:
        yield bytes([rest])


def respond(value: Value, range_header: str, *, multipart: bool) -> Response:
    span = _span(range_header, value.length)
    part, status = value.part(span), 206 if span else 200
    answer = parts.related([part], status) if multipart else parts.single(part, status)
    answer.headers["Accept-Ranges"] = "bytes"
    return answer


def _span(header: str, length: int) -> range | None:
    """None for the whole, which also answers a header that is malformed or names several ranges."""
    found = _ONE_RANGE.fullmatch(header.strip())
    first, last = found.groups() if found else (None, None)
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    if first:
        span = range(int(first), min(int(last) + 1, length) if last else length)
    else:
        span = range(max(0, length - int(last or 0)), length)
    if not span:
        raise ProblemError(416, f"the value has {length:,} bytes", {"Content-Range": f"bytes */{length}"})
    return span
