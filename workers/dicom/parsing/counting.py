"""Whether a file has too many elements, found ten times sooner than by walking it.

The count runs inside the regular expression engine, over headers as a flat list: the header of a sequence
or an item is followed by the first header inside it. It stops where it cannot go on, so it never finds
more than there are.
"""

import re
from functools import cache

from workers.dicom.errors import DicomError
from workers.dicom.parsing.headers import CHUNK_BYTES, Headers
from workers.dicom.structure import ITEM, PIXEL_DATA, UNDEFINED

_SHORT_VALUE_BYTES = 128
"""Longer values are stepped over one at a time. Millions of those would be gigabytes."""
_RUNS = (512, 32, 4, 1)
_GLANCE_BYTES = 2048
_SMALLEST_ELEMENT_BYTES = 8


class Counter:
    def __init__(self, headers: Headers) -> None:
        self._headers = headers
        self._reached = 0

    def exceeds(self, at: int, order: str, most: int) -> bool:
        """Whether more than `most` headers follow from `at`. No stretch of the file is counted twice."""
        if at < self._reached:
            return False
        headers, count = self._headers, 0
        while count <= most < count + (headers.size - at) // _SMALLEST_ELEMENT_BYTES:
            found, length = _count_short(headers.peek(at, _GLANCE_BYTES), order)
            if length > _GLANCE_BYTES // 2:  # a dense stretch, which is worth a large read
                found, length = _count_short(headers.peek(at, CHUNK_BYTES), order)
            if not found:
                found, length = 1, _long_element(headers, at, order)
            if not length:
                break
            count, at = count + found, at + length
        self._reached = at
        return count > most


def _count_short(data: bytes, order: str) -> tuple[int, int]:
    count = at = 0
    for run, pattern in _patterns(order):
        while match := pattern.match(data, at):
            count, at = count + run, match.end()
    return count, at


def _long_element(headers: Headers, at: int, order: str) -> int:
    """The size of the element here, or 0 where the count must stop."""
    if not headers.starts_element(at, order):
        return 0
    try:
        _, _, offset, length = headers.element(at, order, headers.looks_explicit(at), expected=True)
    except DicomError:
        return 0
    return 0 if length == UNDEFINED else offset + length - at


@cache
def _patterns(order: str) -> list[tuple[int, re.Pattern[bytes]]]:
    def number(value: int, width: int) -> bytes:
        return re.escape(value.to_bytes(width, "little" if order == "<" else "big"))

    def tag(value: int) -> bytes:
        return number(value >> 16, 2) + number(value & 0xFFFF, 2)

    def value(width: int) -> bytes:
        lengths = range(_SHORT_VALUE_BYTES + 1)
        return b"(?:%b)" % b"|".join(
            number(n, width) + (b"." * n if n <= 8 else b".{%d}+" % n) for n in lengths
        )

    # Each alternative starts with a literal or a class where it can, which the engine rules out at a glance.
    after_tag = [
        b"SQ\0\0....",
        b"UN\0\0\xff\xff\xff\xff",
        b"[OSU][BCDFLNRTVW]\0\0(?<![SU]L\0\0)(?<!ST\0\0)" + value(4),
        b"[A-U][A-T](?<!O.)(?<!U[CNRT])" + value(2),
        b"\xff\xff\xff\xff",
        b"....(?=%b)" % tag(ITEM),  # an implicit sequence
        value(4),
    ]
    element = b"(?!\0\0|%b)....(?:%b)" % (tag(PIXEL_DATA), b"|".join(after_tag))
    header = b"%b......|%b" % (number(0xFFFE, 2), element)
    return [(run, re.compile(b"(?:%b){%d}+" % (header, run), re.DOTALL)) for run in _RUNS]
