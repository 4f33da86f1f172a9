"""A value of known length, whole or by the bytes that a Range header names (RFC 9110 14)."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fastapi import Response

from service.api.dicomweb import parts
from service.api.dicomweb.parts import Part
from service.api.problems import ProblemError

_ONE_RANGE = re.compile(r"bytes=(\d{1,18})?-(\d{1,18})?", re.ASCII)


@dataclass(frozen=True)
class Value:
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
