"""The planes that a model reads: the one being coded, and four references. All have a margin."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.compiled import compiled, inlined

Words = NDArray[np.int32]
Taps = NDArray[np.int64]

NONE = -1
"""In the place of a level."""
MARGIN = 4
"""As far as any context or tap reaches, so that none needs a check of bounds."""
SOURCES = 5
"""The plane itself and its references."""
_MEAN_FRAMES = 8

_REACH = range(-MARGIN, MARGIN + 1)
_AROUND = sorted(((y, x) for y in _REACH for x in _REACH), key=lambda at: at[0] ** 2 + at[1] ** 2)
_BEFORE = [at for at in _AROUND if at < (0, 0)]


class Plane(NamedTuple):
    """One channel of one frame. The arrays hold every plane in use, row after row."""

    levels: Words
    positions: Words
    errors: Words
    """How far each prediction was from the position."""
    inside: NDArray[np.bool_]
    """Which pixels are coded, laid out as one plane."""
    origin: int
    """Where its margin begins in the arrays."""
    start: int
    """Where its first pixel is."""
    stride: int
    rows: int
    columns: int
    channel: int
    references: tuple[int, int, int, int]
    """How far each is from this plane, in the arrays."""


class Role(NamedTuple):
    """Planes of one role have the same kinds of reference, and share a predictor."""

    channel: int
    has_past: bool


class History:
    """The planes of the last three frames, in the order in which channels are coded."""

    def __init__(self, frames: int, inside: NDArray[np.bool_], channels: int, *, has_positions: bool) -> None:
        """Without positions, the levels stand in for them, and there is no mean."""
        self._rows, self._columns = inside.shape
        self._ages, self._channels = min(frames, 3), channels
        self._blank, self._mean = self._ages * channels, self._ages * channels + 1
        padded = np.pad(inside, MARGIN)
        self._stride, self._size = padded.shape[1], padded.size
        self._inside = padded.ravel()
        self._levels, self._errors = np.zeros((2, self._mean + 1, *padded.shape), np.int32)
        self._positions = np.zeros(self._levels.shape, np.int32) if has_positions else self._levels

    def planes(self, frame: int) -> Iterator[tuple[Role, Plane, Words]]:
        """Each channel of the next frame, with a view of its levels. Code each before taking the next."""
        if frame and self._positions is not self._levels:
            mean = self._positions[self._mean]
            mean += (self._positions[self._slot(frame - 1, 0)] - mean) // min(frame, _MEAN_FRAMES)
        for channel in range(self._channels):
            slot = self._slot(frame, channel)
            one, two, three, four = ((each - slot) * self._size for each in self._references(frame, channel))
            plane = Plane(
                *(self._levels.ravel(), self._positions.ravel(), self._errors.ravel(), self._inside),
                origin=slot * self._size,
                start=slot * self._size + MARGIN * self._stride + MARGIN,
                stride=self._stride,
                rows=self._rows,
                columns=self._columns,
                channel=channel,
                references=(one, two, three, four),
            )
            yield Role(channel, frame > 0), plane, self._levels[slot, MARGIN:-MARGIN, MARGIN:-MARGIN]
            for array in (self._levels, self._positions, self._errors):
                array[slot, -MARGIN:] = array[slot, -MARGIN - 1]

    def _slot(self, frame: int, channel: int) -> int:
        return frame % self._ages * self._channels + channel if frame >= 0 else self._blank

    def _references(self, frame: int, channel: int) -> tuple[int, int, int, int]:
        slot = self._slot
        if channel == 0:
            return slot(frame - 1, 0), slot(frame - 2, 0), self._mean, self._blank
        return (
            slot(frame, channel - 1),
            slot(frame - 1, channel),
            slot(frame - 1, channel - 1),
            slot(frame, 0),
        )


def taps(plane: Plane, counts: tuple[int, ...]) -> Taps:
    """Each tap's offset from the pixel, and its source: the nearest `counts` pixels in each source."""
    found = [
        (distance + y * plane.stride + x, source)
        for source, (distance, count) in enumerate(zip((0, *plane.references), counts, strict=True))
        for y, x in (_AROUND if source else _BEFORE)[:count]
    ]
    return np.array(found, np.int64)


@inlined
def read(array: Words, at: int) -> int:
    """`array[at]`, without the test for a negative index."""
    return np.int64(array[np.uint64(at)])  # type: ignore[return-value]


@inlined
def store(plane: Plane, at: int, level: int, position: int, error: int) -> None:
    index = np.uint64(at)
    plane.levels[index], plane.positions[index], plane.errors[index] = level, position, error


@inlined
def copy(plane: Plane, at: int, source: int) -> None:
    store(plane, at, read(plane.levels, source), read(plane.positions, source), read(plane.errors, source))


@inlined
def begin_row(plane: Plane, first: int) -> None:
    for step in range(1, MARGIN + 1):
        copy(plane, first - step, first - plane.stride)


@inlined
def end_row(plane: Plane, last: int) -> None:
    for step in range(1, MARGIN + 1):
        copy(plane, last + step, last)


@inlined
def is_inside(plane: Plane, at: int) -> bool:
    return bool(plane.inside[np.uint64(at - plane.origin)])


@inlined
def pad(plane: Plane, at: int) -> None:
    """A pixel outside the mask is not coded. It repeats a neighbour, so that the mask makes no edge."""
    above = at - plane.stride
    source = above + 1 if is_inside(plane, above + 1) else above if is_inside(plane, above) else at - 1
    copy(plane, at, source)


@inlined
def local_mean(plane: Plane, at: int) -> int:
    positions, above = plane.positions, at - plane.stride
    sides = read(positions, at - 1) + read(positions, above)
    return 3 * sides + read(positions, above - 1) + read(positions, above + 1) >> 3


@compiled
def write_values(plane: Plane, values: NDArray[np.uint16], frame: NDArray[np.uint16], channel: int) -> None:
    """Into one channel of a frame."""
    for row in range(plane.rows):
        first = plane.start + row * plane.stride
        for column in range(plane.columns):
            frame[row, column, channel] = values[np.uint64(read(plane.levels, first + column))]
