"""Pixel data in the archive syntax, where each fragment is a group of frames."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

from workers.codecs import compilation, syntaxes
from workers.codecs.archive import container
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.base import CodecError, Frame, PixelFormat
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, Span


def hold_jpeg(instance: Instance) -> bool:
    """Whether it is in the archive syntax, with JPEG in its groups. The first group speaks for all."""
    element = instance.elements.get(PIXEL_DATA) if instance.syntax == syntaxes.ARCHIVE else None
    for span in ((element and element.fragments) or [])[1:2]:
        with suppress(CodecError):  # reading a frame reports that
            return _described(instance, span)[0] is Kind.JPEG
    return False


def _described(instance: Instance, span: Span) -> tuple[Kind, int]:
    return container.kind_and_count(instance.read(Span(span.offset, min(span.length, container.HEADER.size))))


class Groups:
    """Finds a frame's group from the groups' headers, and holds one decoded group at a time."""

    def __init__(self, instance: Instance, fragments: list[Span], fmt: PixelFormat, count: int) -> None:
        described = [_described(instance, span) for span in fragments]
        self.kinds = [kind for kind, _ in described]
        self._starts = list(accumulate((frames for _, frames in described), initial=0))
        if self._starts[-1] != count:
            raise CodecError(f"the archive holds {self._starts[-1]:,} frames; the header names {count:,}")
        self._instance, self._fragments, self._format = instance, fragments, fmt
        self._held: dict[int, Any] = {}

    @property
    def starts(self) -> tuple[int, ...]:
        """Each group's first frame."""
        return tuple(self._starts[:-1])

    def frame(self, index: int, decode: Callable[[bytes, PixelFormat], Frame | Sequence[Frame]]) -> Frame:
        frame: Frame = self._member(index, decode).copy()  # a view would pin the group
        return frame

    def jpeg(self, index: int) -> bytes:
        with compilation.under_way():  # numba is slow to load
            from workers.codecs.archive.jpeg_model import group

        return bytes(self._member(index, group.decode))

    def _member(self, index: int, decode: Callable[[bytes, PixelFormat], Any]) -> Any:
        number = bisect.bisect_right(self._starts, index) - 1
        if number not in self._held:
            self._held.clear()
            self._held[number] = decode(self._instance.read(self._fragments[number]), self._format)
        return self._held[number][index - self._starts[number]]

    def fragments(self, kind: Kind) -> Iterator[Fragment]:
        """Those of one kind, in order, read one at a time."""
        spans = (span for span, each in zip(self._fragments, self.kinds, strict=True) if each is kind)
        return (container.unpacked(self._instance.read(span)) for span in spans)
