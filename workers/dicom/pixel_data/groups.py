"""Pixel data in the archive syntax, where each fragment is a group of frames."""

import bisect
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

from workers.codecs import compilation, syntaxes, threads
from workers.codecs.archive import container
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.base import CodecError, Frame, PixelFormat
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, Span

_PATIENCE_SECONDS = 0.005
"""A thread that decodes ahead may never give up its turn, so a reader looks for its frame this often."""


def hold_jpeg(instance: Instance) -> bool:
    """Whether it is in the archive syntax, with JPEG in its groups. The first group speaks for all."""
    element = instance.elements.get(PIXEL_DATA) if instance.syntax == syntaxes.ARCHIVE else None
    for span in ((element and element.fragments) or [])[1:2]:
        with suppress(CodecError):  # reading a frame reports that
            return _described(instance, span)[0] is Kind.JPEG
    return False


def _described(instance: Instance, span: Span) -> tuple[Kind, int]:
    return container.kind_and_count(instance.read(Span(span.offset, min(span.length, container.HEADER.size))))


class _Group:
    """A group's frames, decoded as far as they have been asked for."""

    def __init__(self, decode: Callable[[], Iterable[Any]]) -> None:
        self._decode = decode
        self._source: Iterator[Any] | None = None
        self._members: list[Any] = []
        self._failure: Exception | None = None
        self._turn = threading.Lock()
        self.is_wanted = True

    def member(self, place: int) -> Any:
        while len(self._members) <= place:
            if self._turn.acquire(timeout=_PATIENCE_SECONDS):
                try:
                    if len(self._members) <= place:
                        self._decode_next()
                finally:
                    self._turn.release()
        return self._members[place]

    def decode_ahead(self, count: int) -> None:
        """For another thread. A failure is left for whoever asks for the frame that it spoils."""
        with suppress(Exception):
            for place in range(count):
                if self.is_wanted:
                    self.member(place)
            self._source = None  # frees the model

    def _decode_next(self) -> None:
        if self._failure:
            raise self._failure
        try:
            self._source = self._source or iter(self._decode())
            self._members.append(next(self._source))
        except Exception as error:
            self._failure = error
            raise


def _abandon(held: dict[int, _Group], keeping: range = range(0)) -> None:
    for number in held.keys() - keeping:
        held.pop(number).is_wanted = False


class Groups:
    """Finds a frame's group from the groups' headers, and holds one decoded group at a time.

    With `read_ahead`, other threads decode the next groups meanwhile, and those are held too.
    """

    def __init__(
        self,
        instance: Instance,
        fragments: list[Span],
        fmt: PixelFormat,
        count: int,
        read_ahead: bool = False,
    ) -> None:
        described = [_described(instance, span) for span in fragments]
        self.kinds = [kind for kind, _ in described]
        self._starts = list(accumulate((frames for _, frames in described), initial=0))
        if self._starts[-1] != count:
            raise CodecError(f"the archive holds {self._starts[-1]:,} frames; the header names {count:,}")
        self._instance, self._fragments, self._format = instance, fragments, fmt
        self._counts = [frames for _, frames in described if frames]
        self._ahead = (
            threads.groups_ahead(max(self._counts, default=0) * fmt.frame_bytes) if read_ahead else 0
        )
        self._held: dict[int, _Group] = {}
        weakref.finalize(self, _abandon, self._held)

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

        return bytes(self._member(index, group.frames_of))

    def _member(self, index: int, decode: Callable[[bytes, PixelFormat], Iterable[Any]]) -> Any:
        number = bisect.bisect_right(self._starts, index) - 1
        wanted = range(number, max(number + 1, min(number + 1 + self._ahead, len(self._counts))))
        _abandon(self._held, wanted)
        for each in wanted:
            if each not in self._held:
                data = self._instance.read(self._fragments[each])
                self._held[each] = group = _Group(partial(decode, data, self._format))
                if each > number:
                    count = self._starts[each + 1] - self._starts[each]
                    threading.Thread(target=group.decode_ahead, args=(count,)).start()
        return self._held[number].member(index - self._starts[number])

    def fragments(self, kind: Kind) -> Iterator[Fragment]:
        """Those of one kind, in order, read one at a time."""
        spans = (span for span, each in zip(self._fragments, self.kinds, strict=True) if each is kind)
        return (container.unpacked(self._instance.read(span)) for span in spans)
