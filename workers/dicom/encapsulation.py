"""Fragments as they must be written: each of even length, with no byte added inside a frame (PS3.5 A.4)."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

from workers.codecs import syntaxes
from workers.dicom.encodings import CODESTREAM_STARTS
from workers.dicom.structure import Span

_FRAME_IN_ONE_FRAGMENT = (syntaxes.RLE, syntaxes.ENCAPSULATED_UNCOMPRESSED, syntaxes.DEFLATED_FRAMES)
_JPEGXL_STARTS = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_END_OF_IMAGE = b"\xff\xd9"
_TAIL_BYTES = 16
"""How far from the end of a frame its last marker is looked for, since encoders pad beyond it."""


@dataclass(frozen=True)
class Encapsulation:
    """Each method takes the items of a Pixel Data element, of which the first is the offset table."""

    read: Callable[[Span], bytes]
    syntax: str
    frames: int

    def is_whole(self, items: list[Span]) -> bool:
        """Whether pixel data that lacks its delimiter holds every frame to its end."""
        fragments = [span for span in items[1:] if span.length]
        if not fragments:
            return False
        if self.syntax in syntaxes.VIDEO:  # a stream is split into equal parts and a shorter last one
            return len(fragments) == 1 or fragments[-1].length < fragments[0].length
        if self._head(fragments[0]).startswith(CODESTREAM_STARTS):
            frames = 1 + sum(self._is_boundary(*pair) for pair in pairwise(fragments))
            return frames >= self.frames and _END_OF_IMAGE in self._tail(fragments[-1])
        listed = self._table(items)
        if len(listed) == self.frames and listed[-1] > fragments[-1].offset - fragments[0].offset:
            return False
        return len(fragments) >= self.frames

    def evened(self, items: list[Span]) -> tuple[bytes, list[list[Span]]]:
        """The offset table, and the parts of each fragment, which is then padded if it is odd.

        An odd fragment inside a frame is joined to the next, as a pad byte there would corrupt the frame.
        """
        fragments = items[1:]
        if not any(span.length % 2 for span in items):
            return self.read(items[0]), [[span] for span in fragments]
        listed = self._table(items)
        starts = self._frame_starts(fragments, set(listed))
        joined: list[list[Span]] = []
        odd = False
        for span in fragments:
            if not odd or span in starts:
                joined.append([])
                odd = False
            joined[-1].append(span)
            odd ^= bool(span.length % 2)
        return _moved(listed, joined), joined

    def _frame_starts(self, fragments: list[Span], listed: set[int]) -> set[Span]:
        filled = [span for span in fragments if span.length]
        if self.syntax in syntaxes.VIDEO:
            return set()
        if self.syntax in _FRAME_IN_ONE_FRAGMENT:
            return set(filled)
        marked = {after for before, after in pairwise(filled) if self._is_boundary(before, after)}
        if len(marked) + 1 >= self.frames:
            return marked
        if len(filled) == self.frames:
            return set(filled)
        by_table = {span for span in filled if span.offset - fragments[0].offset in listed}
        return marked | (by_table or {s for s in filled if self._head(s).startswith(_JPEGXL_STARTS)})

    def _is_boundary(self, before: Span, after: Span) -> bool:
        return self._head(after).startswith(CODESTREAM_STARTS) and _END_OF_IMAGE[1:] in self._tail(before)

    def _table(self, items: list[Span]) -> tuple[int, ...]:
        count = items[0].length // 4
        return struct.unpack_from(f"<{count}L", self.read(items[0])) if 0 < count < len(items) * 2 else ()

    def _head(self, span: Span) -> bytes:
        return self.read(Span(span.offset, min(8, span.length)))

    def _tail(self, span: Span) -> bytes:
        length = min(_TAIL_BYTES, span.length)
        return self.read(Span(span.end - length, length))


def _moved(listed: tuple[int, ...], joined: list[list[Span]]) -> bytes:
    """The offset table for the new fragments. One that points at no fragment becomes empty."""
    sizes = (sum(span.length for span in parts) for parts in joined)
    offsets = accumulate((8 + size + size % 2 for size in sizes), initial=0)
    moved = {parts[0].offset - joined[0][0].offset: at for parts, at in zip(joined, offsets, strict=False)}
    if not all(moved.get(offset, 1 << 32) < 1 << 32 for offset in listed):
        return b""
    return struct.pack(f"<{len(listed)}L", *(moved[offset] for offset in listed))
