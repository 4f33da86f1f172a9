"""Encapsulated pixel data (PS3.5 A.4): which fragments make which frame."""

import bisect
import io
import struct
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.structure import Span

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_JPEG_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ")


def by_frame(instance: Instance, items: list[Span], count: int) -> list[list[Span]]:
    """The fragments of each frame. Offset tables are often wrong, so they are the last resort."""
    fragments = [span for span in items[1:] if span.length]
    if len(fragments) == count:
        return [[span] for span in fragments]
    starts = _starts_by_markers(instance, fragments)
    if len(starts) == 1 and count > 1:
        starts = _starts_by_table(instance, items[0], fragments)
    if len(starts) != count or not fragments:
        raise UnreadablePixelsError(
            f"the pixel data does not hold the {count:,} frames that the header names"
        )
    return [fragments[start:end] for start, end in pairwise([*starts, len(fragments)])]


def _starts_by_markers(instance: Instance, fragments: list[Span]) -> list[int]:
    starts = [0]
    for index, (before, span) in enumerate(pairwise(fragments), 1):
        head = instance.read(Span(span.offset, min(8, span.length)))
        tail = instance.read(Span(before.offset + max(0, before.length - 8), min(8, before.length)))
        if head.startswith(_JPEG_STARTS) and b"\xd9" in tail:
            starts.append(index)
    return starts


def _starts_by_table(instance: Instance, table: Span, fragments: list[Span]) -> list[int]:
    if table.length > 4 * len(fragments):
        return []
    offsets = struct.unpack_from(f"<{table.length // 4}L", instance.read(table))
    index_at = {span.offset - fragments[0].offset: index for index, span in enumerate(fragments)}
    valid = offsets[:1] == (0,) and all(a < b and b in index_at for a, b in pairwise(offsets))
    return [index_at[offset] for offset in offsets] if valid else []


class Joined(io.RawIOBase):
    """Fragments read as one seekable file, as video needs."""

    def __init__(self, instance: Instance, fragments: list[Span]) -> None:
        self._instance = instance
        self._fragments = fragments
        self._starts = list(accumulate((span.length for span in fragments), initial=0))
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._starts[-1])[whence])
        return self._at

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self._at >= self._starts[-1]:
            return 0
        index = bisect.bisect_right(self._starts, self._at) - 1
        span, skipped = self._fragments[index], self._at - self._starts[index]
        view = memoryview(buffer)
        data = self._instance.read(Span(span.offset + skipped, min(len(view), span.length - skipped)))
        view[: len(data)] = data
        self._at += len(data)
        return len(data)
