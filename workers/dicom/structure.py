"""Where each element of a data set lies in its file (PS3.5 section 7).

pydicom reads a cut file without complaint and holds values in memory. This walk proves that a file is
whole while reading only element headers, and lets values be copied later, byte for byte.
"""

import struct
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from workers.dicom import limits
from workers.dicom.dictionary import SEQUENCES
from workers.dicom.errors import CutShortError, LimitError

PIXEL_DATA = 0x7FE00010
ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
UNDEFINED = 0xFFFFFFFF
LONG_VRS = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
_VRS = LONG_VRS | frozenset(b"AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US".split())
_HEADERS = {
    order: (struct.Struct(f"{order}HHL"), struct.Struct(f"{order}H"), struct.Struct(f"{order}L"))
    for order in "<>"
}


class MalformedError(Exception):
    """The bytes are there, but are not what their place demands."""


class Span(NamedTuple):
    offset: int
    length: int


@dataclass(slots=True)
class Element:
    tag: int
    vr: bytes
    """Empty where the VR is implicit."""
    order: str
    """`<` or `>`, as in `struct`."""
    start: int
    value: Span
    verbatim: bool
    """Whether its bytes are valid as they stand in any explicit little-endian file."""
    items: "list[list[Element]] | None" = None
    fragments: list[Span] | None = None
    """Of encapsulated pixel data; the first is the offset table."""

    @property
    def end(self) -> int:
        return self.value.offset + self.value.length


def tag_name(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


class Walker:
    """Reads elements from a file of known size, and refuses to go past its end."""

    def __init__(self, file: BinaryIO, size: int, *, keep_items: bool = False) -> None:
        self._file = file
        self._size = size
        self._keep_items = keep_items
        self._count = 0

    def looks_explicit(self, at: int) -> bool:
        """Writers mislabel this, at the top and inside sequences, so the bytes decide."""
        self._file.seek(at)
        return self._file.read(6)[4:] in _VRS

    def element(self, at: int, order: str, explicit: bool, depth: int = 0) -> Element:
        tag, vr, offset, length = self._header(at, order, explicit)
        element = Element(tag, vr, order, at, Span(offset, length), verbatim=bool(vr) and order == "<")
        if length != UNDEFINED and offset + length > self._size:
            missing = offset + length - self._size
            raise CutShortError(f"the file is cut short: element {tag_name(tag)} lacks {missing:,} bytes")
        if length == UNDEFINED and (tag == PIXEL_DATA or vr in (b"OB", b"OW")):
            self._read_fragments(element)
        elif length == UNDEFINED or vr == b"SQ" or (not vr and tag in SEQUENCES):
            self._read_items(element, depth + 1)
        return element

    def _header(self, at: int, order: str, explicit: bool) -> tuple[int, bytes, int, int]:
        self._count += 1
        if self._count > limits.MAX_ELEMENTS:
            raise LimitError(f"the file has more than {limits.MAX_ELEMENTS:,} elements, the limit")
        self._file.seek(at)
        data = self._file.read(12)
        if len(data) < 8 or (len(data) < 12 and explicit and data[4:6] in LONG_VRS):
            raise CutShortError(f"the file is cut short: it ends at byte {self._size:,}, inside an element")
        plain, short, long = _HEADERS[order]
        group, number, length = plain.unpack_from(data)
        tag, vr = group << 16 | number, data[4:6]
        if not explicit or group == 0xFFFE:
            return tag, b"", at + 8, length
        if vr not in _VRS:
            raise MalformedError(f"element {tag_name(tag)} has no known value representation")
        if vr in LONG_VRS:
            return tag, vr, at + 12, long.unpack_from(data, 8)[0]
        return tag, vr, at + 8, short.unpack_from(data, 6)[0]

    def _read_fragments(self, element: Element) -> None:
        element.fragments, element.verbatim = [], False
        at = element.value.offset
        while True:
            tag, _, at, length = self._header(at, element.order, explicit=False)
            if tag == SEQUENCE_END:
                break
            if tag != ITEM or length == UNDEFINED:
                raise MalformedError("the pixel data holds something other than fragments")
            if at + length > self._size:
                raise CutShortError(
                    f"the file is cut short: its pixel data lacks {at + length - self._size:,} bytes or more"
                )
            if len(element.fragments) > limits.MAX_FRAGMENTS:
                raise LimitError(
                    f"the pixel data has more than {limits.MAX_FRAGMENTS:,} fragments, the limit"
                )
            element.fragments.append(Span(at, length))
            at += length
        element.value = Span(element.value.offset, at - element.value.offset)

    def _read_items(self, element: Element, depth: int) -> None:
        if depth > limits.MAX_NESTING:
            raise LimitError(f"sequences are nested more than {limits.MAX_NESTING} deep, the limit")
        element.items = []
        order = "<" if element.vr == b"UN" else element.order  # PS3.5 6.2.2
        at = element.value.offset
        end = None if element.value.length == UNDEFINED else element.end
        while end is None or at < end:
            tag, _, at, length = self._header(at, order, explicit=False)
            if tag == SEQUENCE_END:
                break
            if tag != ITEM:
                raise MalformedError(f"sequence {tag_name(element.tag)} holds something other than items")
            item, at = self._item(at, length, order, bool(element.vr), depth)
            element.verbatim &= element.vr == b"UN" or all(inner.verbatim for inner in item)
            if self._keep_items:
                element.items.append(item)
        if end is not None and at != end:
            raise MalformedError(f"the length of sequence {tag_name(element.tag)} is wrong")
        element.value = Span(element.value.offset, at - element.value.offset)

    def _item(
        self, at: int, length: int, order: str, explicit: bool, depth: int
    ) -> tuple[list[Element], int]:
        end = None if length == UNDEFINED else at + length
        explicit = explicit and self.looks_explicit(at)
        elements = []
        while end is None or at < end:
            inner = self.element(at, order, explicit, depth)
            at = inner.end
            if inner.tag == ITEM_END:
                break
            if inner.tag >> 16 == 0xFFFE:
                raise MalformedError("a sequence item is not closed")
            elements.append(inner)
        if end is not None and at != end:
            raise MalformedError("the length of a sequence item is wrong")
        return elements, at
