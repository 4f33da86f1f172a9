"""The headers of a JPEG 2000 codestream (ITU-T T.800 annex A), and of a JP2 file around it (annex I)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from workers.codecs.base import CodecError

START = b"\xff\x4f\xff\x51"
JP2_START = b"\0\0\0\x0cjP  "
FIRST_COMPONENT = 42
"""Where the SIZ segment lists the components: three bytes each, the first for sign and precision."""
CODING_STYLE, CAPABILITIES = 0x52, 0x50
_TILE_PART, _DATA, _END = b"\xff\x90", b"\xff\x93", b"\xff\xd9"
_SYCC = b"colr\x01\0\0\0\0\0\x12"
"""A colour specification box that names enumerated colour space 18 (table I.10)."""

Segments = list[tuple[int, bytes]]


class Area(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int


@dataclass(frozen=True)
class Header:
    start: int
    """Where the codestream begins, after any JP2 boxes."""
    end: int
    image: Area
    first_tile: Area
    precision: int
    steps: list[tuple[int, int]]
    """Each component's subsampling, across and down."""
    segments: Segments
    is_sycc: bool

    @property
    def size(self) -> tuple[int, int, int]:
        return self.image.bottom - self.image.top, self.image.right - self.image.left, len(self.steps)

    @property
    def is_subsampled(self) -> bool:
        return len(set(self.steps)) > 1

    @property
    def has_colour_transform(self) -> bool:
        return self._coding_style[4:5] == b"\1"

    @property
    def decompositions(self) -> int:
        return int.from_bytes(self._coding_style[5:6])

    @property
    def is_irreversible(self) -> bool:
        return self._coding_style[9:10] == b"\0"

    @property
    def _coding_style(self) -> bytes:
        """The COD segment (A.6.1)."""
        return dict(self.segments).get(CODING_STYLE, b"")


class TilePart(NamedTuple):
    tile: int
    segments: Segments
    body: memoryview
    end: int


def read_header(data: bytes) -> Header:
    start = data.find(START)
    if start < 0 or len(data) <= start + FIRST_COMPONENT + 2:
        raise CodecError("a frame does not start as JPEG 2000 does")
    right, bottom, left, top, width, height, x, y, samples = struct.unpack_from(">8LH", data, start + 8)
    listed = data[start + FIRST_COMPONENT : start + FIRST_COMPONENT + 3 * max(1, samples)]
    segments, end = _segments(data, start + 2)
    return Header(
        start=start,
        end=end,
        image=Area(left, top, right, bottom),
        first_tile=Area(x, y, x + width, y + height),
        precision=(listed[0] & 0x7F) + 1,
        steps=list(zip(listed[1::3], listed[2::3], strict=False))[:samples],
        segments=segments,
        is_sycc=_SYCC in data[:start],
    )


def tile_parts(data: bytes, header: Header) -> Iterator[TilePart]:
    at = header.end
    while data.startswith(_TILE_PART, at) and at + 12 <= len(data):
        tile, length = struct.unpack_from(">HL", data, at + 4)
        segments, body = _segments(data, at + 12)
        # The last tile part need not state its length (A.4.2).
        end = at + length if length else data.rfind(_END)
        if end < body:
            return
        yield TilePart(tile, segments, memoryview(data)[body + 2 : end], end)
        at = end


def image_end(data: bytes) -> int | None:
    """Where the codestream ends; None if its lengths lead to no end marker."""
    header = read_header(data)
    end = max((part.end for part in tile_parts(data, header)), default=header.end)
    return end + 2 if data.startswith(_END, end) else None


def _segments(data: bytes, at: int) -> tuple[Segments, int]:
    found = []
    while (
        data.startswith(b"\xff", at)
        and at + 4 <= len(data)
        and data[at : at + 2] not in (_TILE_PART, _DATA, _END)
    ):
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4], "big")
        found.append((data[at + 1], bytes(data[at + 4 : end])))
        at = end
    return found, at
