"""Encapsulated pixel data (PS3.5 A.4): which fragments make which frame."""

import bisect
import io
import struct
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

from workers.codecs import rle, syntaxes
from workers.codecs.inspection import codestreams
from workers.dicom import limits
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.structure import Span

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_ONE_FRAGMENT_A_FRAME = (syntaxes.ENCAPSULATED_UNCOMPRESSED, syntaxes.DEFLATED_FRAMES)  # PS3.5 A.4.11, A.4.13
_JPEGXL_STARTS = (b"\xff\x0a", b"\0\0\0\x0cJXL ")
_TAIL_BYTES = 8


def by_frame(instance: Instance, items: list[Span], count: int) -> list[list[Span]]:
    """The fragments of each frame that is there, which may be more or fewer than the header's `count`.

    Offset tables are often wrong, so they are believed only where the fragments do not tell.
    """
    fragments = [span for span in items[1:] if span.length]
    if not fragments:
        raise UnreadablePixelsError("its pixel data holds no frame")
    if len(fragments) == count or instance.syntax in _ONE_FRAGMENT_A_FRAME:
        return [[span] for span in fragments]
    starts = [0, *(at for at in range(1, len(fragments)) if _starts_frame(instance, fragments, at))]
    if len(starts) != count and len(listed := _starts_by_table(instance, items[0], fragments)) == count > 1:
        starts = listed if len(starts) == 1 or set(listed) > set(starts) else starts
    frames = [fragments[start:end] for start, end in pairwise([*starts, len(fragments)])]
    return frames if len(frames) >= count else [part for frame in frames for part in _split(instance, frame)]


def read(instance: Instance, frame: list[Span]) -> bytes:
    return b"".join(map(instance.read, frame))


def _starts_frame(instance: Instance, fragments: list[Span], index: int) -> bool:
    before, span = fragments[index - 1 : index + 1]
    head = instance.read(Span(span.offset, min(8, span.length)))
    if instance.syntax == syntaxes.RLE:
        return rle.starts_frame(head)
    if instance.syntax in syntaxes.ANY_JPEGXL:
        return head.startswith(_JPEGXL_STARTS)
    length = min(_TAIL_BYTES, before.length)
    tail = instance.read(Span(before.offset + before.length - length, length))
    # Coded JPEG data never holds a start marker, but the thumbnail in a header does.
    return head.startswith(codestreams.STARTS) and (b"\xd9" in tail or not tail.strip(b"\0\xff"))


def _split(instance: Instance, frame: list[Span]) -> list[list[Span]]:
    """Some writers put all frames into one fragment, or cut fragments with no regard to frames."""
    edges = list(accumulate((span.length for span in frame), initial=0))
    if edges[-1] > limits.MAX_FRAME_BYTES:
        return [frame]

    def part(start: int, end: int) -> Iterator[Span]:
        for index in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, end)):
            first, last = max(start, edges[index]), min(end, edges[index + 1])
            yield Span(frame[index].offset + first - edges[index], last - first)

    starts = codestreams.image_starts(read(instance, frame))
    return [list(part(start, end)) for start, end in pairwise([*starts, edges[-1]])]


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
