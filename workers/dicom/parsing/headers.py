"""Element headers (PS3.5 7.1). Where a header is not what its place demands, the bytes after it decide."""

import os
import struct
from collections.abc import Iterator
from functools import cached_property

from workers.dicom.dictionary import SEQUENCES, standard_vr
from workers.dicom.errors import CutShortError, MalformedError
from workers.dicom.structure import (
    ITEM,
    ITEM_TAGS,
    LONG_VRS,
    PIXEL_DATA,
    SEQUENCE_END,
    SHORT_VRS,
    UNDEFINED,
    VRS,
    Element,
    Span,
    is_private,
    tag_name,
)

CHUNK_BYTES = 1 << 20
_BLANKS, _MOST_BLANKS = b"\r\n ", 8
"""Multipart parsers leave a line's end behind. A longer run of such bytes could be samples."""
_WINDOW_BYTES = 1 << 13
_PIXEL_GROUP = PIXEL_DATA & 0xFFFF0000
_LAYOUTS = {
    order: (struct.Struct(f"{order}HHL"), struct.Struct(f"{order}H"), struct.Struct(f"{order}L"))
    for order in "<>"
}

Header = tuple[int, bytes, int, int]
"""The tag, the VR's two bytes unless it is implicit, where the value starts, and its stated length."""


class Headers:
    """Reads an open file of known size, and never past its end."""

    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor = descriptor
        self.size = size
        self._window = (0, b"")

    def read(self, span: Span) -> bytes:
        data = os.pread(self._descriptor, span.length, span.offset)
        if len(data) != span.length:
            raise CutShortError("the file became shorter while it was being read")
        return data

    def chunks(self, span: Span) -> Iterator[bytes]:
        for offset in range(span.offset, span.end, CHUNK_BYTES):
            yield self.read(Span(offset, min(CHUNK_BYTES, span.end - offset)))

    def peek(self, at: int, count: int) -> bytes:
        """Up to `count` bytes."""
        start, window = self._window
        if not start <= at <= start + len(window) - count:
            start, window = self._window = at, os.pread(self._descriptor, max(count, _WINDOW_BYTES), at)
        return window[at - start : at - start + count]

    @cached_property
    def padding_start(self) -> int:
        """From here on are only zeros and a few blanks. An element may end there, but none starts there."""
        end = self._zeros_start(self.size)
        start = max(0, end - _MOST_BLANKS)
        return self._zeros_start(start + len(self.read(Span(start, end - start)).rstrip(_BLANKS)))

    def _zeros_start(self, end: int) -> int:
        step = _WINDOW_BYTES
        while end:
            start = max(0, end - step)
            if content := len(self.read(Span(start, end - start)).rstrip(b"\0")):
                return start + content
            end, step = start, CHUNK_BYTES
        return 0

    def looks_explicit(self, at: int) -> bool:
        return self.peek(at + 4, 2) in VRS

    def item(self, at: int, order: str) -> tuple[int, int]:
        """The tag and length of an item or delimiter. The tag is -1 where the file has ended."""
        data = self.peek(at, 8)
        if len(data) < 8:
            return -1, 0
        group, number, length = _LAYOUTS[order][0].unpack(data)
        return group << 16 | number, length

    def element(self, at: int, order: str, explicit: bool, expected: bool) -> Header:
        """`explicit` is how the element before was encoded, and `expected` how this one ought to be."""
        data = self.peek(at, 12)
        vr = data[4:6]
        if len(data) < 8 or (len(data) < 12 and explicit and vr in LONG_VRS):
            raise self.cut_short()
        plain, short, long = _LAYOUTS[order]
        group, number, length = plain.unpack_from(data)
        tag = group << 16 | number
        if group == 0xFFFE or not (explicit or vr in VRS) or not any(data[:8]):
            return tag, b"", at + 8, length
        if explicit and vr in SHORT_VRS and tag != PIXEL_DATA:
            return tag, vr, at + 8, short.unpack_from(data, 6)[0]
        if explicit and vr in LONG_VRS and data[6:8] == b"\0\0":
            return tag, vr, at + 12, long.unpack_from(data, 8)[0]
        implicit = (tag, b"", at + 8, length)
        narrow = (tag, vr, at + 8, short.unpack_from(data, 6)[0])
        wide = (tag, vr, at + 12, long.unpack_from(data.ljust(12, b"\0"), 8)[0])
        if vr not in VRS:  # PS3.5 6.2: VRs that are added later will have 32-bit lengths
            readings = [wide, narrow, implicit] if vr.isalpha() and vr.isupper() else [implicit, narrow, wide]
            return self._likeliest(readings, order, implicit if tag == PIXEL_DATA else None)
        stated = [wide, narrow] if vr in LONG_VRS else [narrow]
        readings = [*stated, implicit] if expected else [implicit, *stated]
        return self._likeliest(readings, order, stated[0] if explicit else implicit)

    def plain_elements(self, at: int, explicit: bool, last_tag: int) -> list[Element]:
        """The run of little-endian elements here with nothing irregular or nested, which most elements are.

        It is what the walker would find one by one, without the checks that these cannot fail.
        """
        data, elements = self.peek(at, _WINDOW_BYTES // 2), []
        plain, start = _LAYOUTS["<"][0].unpack_from, 0
        while start + 8 <= len(data):
            group, number, length = plain(data, start)
            tag, vr = group << 16 | number, data[start + 4 : start + 6]
            if explicit:
                length >>= 16
            regular = vr in SHORT_VRS if explicit else vr not in VRS and tag not in SEQUENCES
            end = start + 8 + length
            if not (regular and number and last_tag < tag < _PIXEL_GROUP) or length % 2 or end > len(data):
                break
            value = Span(at + start + 8, length)
            elements.append(Element(tag, vr if explicit else b"", "<", at + start, value, length, explicit))
            start, last_tag = end, tag
        return elements

    def starts_element(self, at: int, order: str) -> bool:
        """Whether the bytes here are likelier an element's header than part of a value."""
        tag, length = self.item(at, order)
        if tag <= 0 or tag >> 16 >= 0xFFFE:
            return False
        if self.looks_explicit(at):
            return True
        known = standard_vr(tag) is not None or (tag >> 16 >= 8 and (is_private(tag) or not tag & 0xFFFF))
        return known and (length == UNDEFINED or at + 8 + length <= self.size or tag == PIXEL_DATA)

    def is_boundary(self, at: int, order: str) -> bool:
        """Whether an element may end here, to judge by what follows."""
        if at > self.size:
            return False
        return (
            self.item(at, order)[0] in ITEM_TAGS or self.starts_element(at, order) or at >= self.padding_start
        )

    def cut_short(self) -> CutShortError:
        return CutShortError(f"the file is cut short: it ends at byte {self.size:,}, inside an element")

    def _likeliest(self, readings: list[Header], order: str, default: Header | None) -> Header:
        for reading in readings:
            _, _, offset, length = reading
            if length == UNDEFINED and self.item(offset, order)[0] in (ITEM, SEQUENCE_END):
                return reading
            if self.is_boundary(offset + length, order):
                return reading
        if default is not None:
            return default
        for reading in readings:  # a writer that got one VR wrong may get the next one wrong too
            tag, _, offset, length = reading
            following = self.item(offset + length, order)[0]
            if following > tag and (following >> 16 == tag >> 16 or standard_vr(following)):
                return reading
        raise MalformedError(f"element {tag_name(readings[0][0])} has no known value representation")
