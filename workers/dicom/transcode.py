"""Elements written again in little endian. Values are never parsed, so they cannot be altered."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from workers.dicom.dictionary import standard_vr
from workers.dicom.structure import ITEM, ITEM_END, LONG_VRS, SEQUENCE_END, UNDEFINED, Element, Span

_PIXEL_REPRESENTATION = 0x00280103
_WORD_BYTES = {
    vr: width
    for width, vrs in {2: b"AT OW SS US", 4: b"FL OF OL SL UL", 8: b"FD OD OV SV UV"}.items()
    for vr in vrs.split()
}


def header(tag: int, vr: bytes, length: int) -> bytes:
    """An element's header; with an empty VR, an implicit one or an item's."""
    group, number = divmod(tag, 0x10000)
    if not vr:
        return struct.pack("<HHL", group, number, length)
    if vr in LONG_VRS:
        return struct.pack("<HH2s2xL", group, number, vr, length)
    return struct.pack("<HH2sH", group, number, vr, length)


def vr_of(element: Element, *, signed: bool) -> bytes:
    """The VR that an element has, or must be given in an explicit syntax (PS3.5 6.2.2 and A.1)."""
    if element.vr:
        return element.vr
    if element.tag >> 16 & 1:
        return b"LO" if 0x10 <= element.tag & 0xFFFF <= 0xFF and element.value.length <= 64 else b"UN"
    name = standard_vr(element.tag) or "UN"
    if " or " in name:
        name = "OW" if "OW" in name else "SS" if signed else "US"
    vr = name.encode() if len(name) == 2 else b"UN"
    fits = vr in LONG_VRS or element.value.length <= 0xFFFF
    return vr if fits and element.value.length % word_bytes(vr) == 0 else b"UN"


def word_bytes(vr: bytes) -> int:
    """The width of the words that change places between big and little endian."""
    return _WORD_BYTES.get(vr, 1)


def swapped(data: bytes, width: int) -> bytes:
    whole = len(data) // width
    return np.frombuffer(data, f"u{width}", whole).byteswap().tobytes() + data[whole * width :]


@dataclass(frozen=True)
class Transcoder:
    chunks: Callable[[Span], Iterator[bytes]]
    implicit: bool

    def encode(self, element: Element, *, signed: bool) -> Iterator[bytes]:
        if element.items is not None:
            yield from self._sequence(element.tag, element.items, signed)
            return
        vr = b"OB" if element.fragments is not None else vr_of(element, signed=signed)
        length = UNDEFINED if element.fragments is not None else element.value.length
        yield header(element.tag, b"" if self.implicit else vr, length)
        width = word_bytes(vr) if element.order == ">" else 1
        for chunk in self.chunks(element.value):
            yield swapped(chunk, width) if width > 1 else chunk

    def _sequence(self, tag: int, items: list[list[Element]], signed: bool) -> Iterator[bytes]:
        yield header(tag, b"" if self.implicit else b"SQ", UNDEFINED)
        for item in items:
            yield header(ITEM, b"", UNDEFINED)
            own = [any(b"".join(self.chunks(e.value))) for e in item if e.tag == _PIXEL_REPRESENTATION]
            for element in item:
                if element.tag & 0xFFFF:  # a group's length would be wrong now
                    yield from self.encode(element, signed=own[0] if own else signed)
            yield header(ITEM_END, b"", 0)
        yield header(SEQUENCE_END, b"", 0)
