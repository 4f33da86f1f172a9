"""The marker segments of JPEG (ITU-T T.81 annex B), which JPEG-LS shares."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from workers.codecs.base import CodecError

START, END = b"\xff\xd8", b"\xff\xd9"
START_OF_SCAN, END_OF_IMAGE, JPEG_LS = 0xDA, 0xD9, 0xF7
_START_OF_FRAME = {0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA, 0xCB, JPEG_LS}
_LOSSLESS = {0xC3, 0xCB, JPEG_LS}
_START_OF_IMAGE, _JFIF, _ADOBE = 0xD8, 0xE0, 0xEE
_MARKER = re.compile(rb"\xff[\x80-\xcf\xd8-\xfe]")
"""Any marker but a restart. In coded data, FF is followed by a byte below 80 (T.81 F.1.2.3, T.87 A.1)."""


class Segment(NamedTuple):
    marker: int
    payload: bytes
    start: int
    end: int


@dataclass(frozen=True)
class Header:
    """What the markers ahead of the first scan say."""

    process: int
    precision: int
    rows: int
    columns: int
    samples: int
    holds_ybr: bool | None
    """None if the stream does not tell."""

    @property
    def is_predictive(self) -> bool:
        return self.process in _LOSSLESS


def segments(data: bytes, start: int = 0) -> Iterator[Segment]:
    """Those of the image at `start`, up to its end marker. Bytes between them are passed over."""
    if not data.startswith(START, start):
        raise CodecError("a frame does not start as JPEG does")
    at = start + 2
    while found := _MARKER.search(data, at):
        marker, at = found[0][1], found.end()
        if marker not in (_START_OF_IMAGE, END_OF_IMAGE):
            at += max(2, int.from_bytes(data[at : at + 2], "big"))
        yield Segment(marker, bytes(data[found.end() + 2 : at]), found.start(), at)
        if marker == END_OF_IMAGE:
            return


def image_end(data: bytes, start: int = 0) -> int | None:
    """Where the image at `start` ends; None if it has no end marker."""
    return next((each.end for each in segments(data, start) if each.marker == END_OF_IMAGE), None)


def read_header(data: bytes) -> Header:
    found: dict[int, bytes] = {}
    for segment in segments(data):
        if segment.marker == START_OF_SCAN:
            break
        found.setdefault(segment.marker, segment.payload)
    process = next((marker for marker in found if marker in _START_OF_FRAME), None)
    if process is None or len(found[process]) < 9:
        raise CodecError("a JPEG frame has no frame header")
    precision, rows, columns, samples = struct.unpack_from(">BHHB", found[process])
    ybr = _holds_ybr(found, found[process][6:]) if samples == 3 else None
    return Header(process, precision, rows, columns, samples, ybr)


def _holds_ybr(found: dict[int, bytes], components: bytes) -> bool | None:
    adobe = found.get(_ADOBE, b"")
    if adobe.startswith(b"Adobe") and len(adobe) >= 12:
        return adobe[11] != 0
    if components[::3].upper() == b"RGB":
        return False
    subsampled = len(set(components[1::3])) > 1
    return True if subsampled or found.get(_JFIF, b"").startswith(b"JFIF") else None
