"""Elements written again in a sound encoding. Values are never parsed, so they cannot be altered."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from workers.dicom.dictionary import standard_vr
from workers.dicom.encapsulation import Encapsulation
from workers.dicom.encodings import EXPLICIT, Encoding
from workers.dicom.errors import LimitError
from workers.dicom.structure import (
    ITEM,
    ITEM_END,
    LONG_VRS,
    SEQUENCE_END,
    TEXT_VRS,
    UNDEFINED,
    Element,
    Span,
    is_private,
)

_PIXEL_REPRESENTATION = 0x00280103
_WORD_BYTES = {
    vr: width
    for width, vrs in {2: b"AT OW SS US", 4: b"FL OF OL SL UL", 8: b"FD OD OV SV UV"}.items()
    for vr in vrs.split()
}


def header(tag: int, vr: bytes, length: int, order: str = "<") -> bytes:
    """An element's header; with an empty VR, an implicit one or an item's."""
    group, number = divmod(tag, 0x10000)
    if not vr:
        return struct.pack(f"{order}HHL", group, number, length)
    if vr in LONG_VRS:
        return struct.pack(f"{order}HH2s2xL", group, number, vr, length)
    return struct.pack(f"{order}HH2sH", group, number, vr, length)


def vr_of(element: Element, *, signed: bool) -> bytes:
    """The VR that an element has, or must be given in an explicit syntax (PS3.5 6.2.2 and A.1)."""
    length = element.value.length + element.value.length % 2
    if element.vr:
        return element.vr if element.vr in LONG_VRS or length <= 0xFFFF else b"UN"
    if is_private(element.tag):
        return b"LO" if 0x10 <= element.tag & 0xFFFF <= 0xFF and length <= 64 else b"UN"
    name = standard_vr(element.tag) or "UN"
    if " or " in name:
        name = "OW" if "OW" in name else "SS" if signed else "US"
    vr = name.encode() if len(name) == 2 else b"UN"
    fits = vr in LONG_VRS or length <= 0xFFFF
    return vr if fits and length % word_bytes(vr) == 0 else b"UN"


def pad_byte(tag: int, vr: bytes) -> bytes:
    """A space for text, but a zero for a UID and for all else (PS3.5 6.2)."""
    meant = (standard_vr(tag) or "").encode() if vr == b"UN" else vr
    return b" " if meant in TEXT_VRS and meant != b"UI" else b"\0"


def word_bytes(vr: bytes) -> int:
    """The width of the words that change places between big and little endian."""
    return _WORD_BYTES.get(vr, 1)


def swapped(data: bytes, width: int) -> bytes:
    whole = len(data) // width
    return np.frombuffer(data, f"u{width}", whole).byteswap().tobytes() + data[whole * width :]


@dataclass(frozen=True)
class Transcoder:
    """Sequences and items get undefined lengths, and lose their group lengths, which would be wrong now."""

    chunks: Callable[[Span], Iterator[bytes]]
    encoding: Encoding = EXPLICIT
    encapsulation: Callable[..., Encapsulation] | None = None

    def encode(self, element: Element, *, signed: bool, nested: bool = False) -> Iterator[bytes]:
        if element.items is not None:
            return self._sequence(element.tag, element.items, signed)
        if element.fragments is not None and self.encapsulation:
            return self._fragments(element.tag, *self.encapsulation(nested=nested).evened(element.fragments))
        return self._value(element, vr_of(element, signed=signed))

    def _header(self, tag: int, vr: bytes, length: int) -> bytes:
        return header(tag, b"" if self.encoding.implicit else vr, length, self.encoding.order)

    def _value(self, element: Element, vr: bytes) -> Iterator[bytes]:
        odd = element.value.length % 2
        yield self._header(element.tag, vr, element.value.length + odd)
        width = (element.word_bytes or word_bytes(vr)) if element.order != self.encoding.order else 1
        chunk = b""
        for chunk in self.chunks(element.value) if element.data is None else [element.data]:
            yield swapped(chunk, width) if width > 1 else chunk
        if odd:  # text that a zero ends already must not go on with a space
            yield b"\0" if chunk.endswith(b"\0") else pad_byte(element.tag, vr)

    def _fragments(self, tag: int, table: bytes, fragments: list[list[Span]]) -> Iterator[bytes]:
        yield self._header(tag, b"OB", UNDEFINED) + self._header(ITEM, b"", len(table)) + table
        for parts in fragments:
            length = sum(span.length for span in parts)
            if length + length % 2 >= UNDEFINED:
                raise LimitError("a fragment would be larger than the 4 GiB that an item can hold")
            yield self._header(ITEM, b"", length + length % 2)
            for span in parts:
                yield from self.chunks(span)
            yield bytes(length % 2)
        yield self._header(SEQUENCE_END, b"", 0)

    def _sequence(self, tag: int, items: list[list[Element]], signed: bool) -> Iterator[bytes]:
        yield self._header(tag, b"SQ", UNDEFINED)
        for item in items:
            yield self._header(ITEM, b"", UNDEFINED)
            own = [any(map(any, self.chunks(e.value))) for e in item if e.tag == _PIXEL_REPRESENTATION]
            for element in item:
                if element.tag & 0xFFFF:
                    yield from self.encode(element, signed=own[0] if own else signed, nested=True)
            yield self._header(ITEM_END, b"", 0)
        yield self._header(SEQUENCE_END, b"", 0)
