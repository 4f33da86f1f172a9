"""Where each element of a data set lies in its file (PS3.5 section 7). `parsing` finds that out."""

from dataclasses import dataclass
from typing import NamedTuple

PIXEL_DATA = 0x7FE00010
TRAILING_PADDING = 0xFFFCFFFC
ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
ITEM_TAGS = (ITEM, ITEM_END, SEQUENCE_END)
UNDEFINED = 0xFFFFFFFF
LONG_VRS = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
SHORT_VRS = frozenset(b"AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US".split())
VRS = LONG_VRS | SHORT_VRS
TEXT_VRS = frozenset(b"AE AS CS DA DS DT IS LO LT PN SH ST TM UC UI UR UT".split())


class Span(NamedTuple):
    offset: int
    length: int

    @property
    def end(self) -> int:
        return self.offset + self.length


@dataclass(slots=True)
class Element:
    tag: int
    vr: bytes
    """Empty where the VR is implicit, or none that the standard knows."""
    order: str
    """`<` or `>`, as in `struct`."""
    start: int
    value: Span
    stated_length: int
    """As its header has it: perhaps `UNDEFINED`, perhaps wrong."""
    verbatim: bool = False
    """Whether its bytes are valid as they stand in any explicit little-endian file."""
    items: "list[list[Element]] | None" = None
    fragments: list[Span] | None = None
    """Of encapsulated pixel data; the first is the offset table."""
    holds_pixels: bool = False
    """Whether it is, or has at any depth, a Pixel Data element."""
    holds_fragments: bool = False
    """The same for encapsulated Pixel Data."""
    data: bytes | None = None
    """The value, for an element that is in no file."""
    word_bytes: int = 0
    """The width of its numbers, where that is not the VR's."""

    @property
    def end(self) -> int:
        return self.value.offset + self.value.length

    @classmethod
    def of(cls, tag: int, vr: bytes, data: bytes) -> "Element":
        """A new element, from its value in little endian."""
        return cls(tag, vr, "<", 0, Span(0, len(data)), len(data), data=data)


def tag_name(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


def is_private(tag: int) -> bool:
    return bool(tag >> 16 & 1)
