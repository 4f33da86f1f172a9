"""The values that a group uses, and where each lies on the axis along which the default model predicts.

A value's rank among those in use is its level. Each level has a width, so one that is rare among its
neighbours takes little of the axis and little probability. That undoes a scanner's grey map.
"""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from workers.codecs.archive.container import inflated
from workers.codecs.base import CodecError, Frame, as_unsigned

UNIT = 16
"""The width of an ordinary level."""
STEP_BITS = 2
_WIDEST = 4 * UNIT
_MOST_LEVELS = 1 << 16
_COUNTED_FRAMES = 8

_RARE_REACH, _RARE_SHARE = 16, 1 / 16
"""A level is rare if one within this reach on each side is this much more frequent."""
_SMOOTHING = np.array([1, 2, 3, 4, 3, 2, 1]) / 16
_LEAST_CHANGE, _LEAST_DEVIATIONS = 0.1, 4
"""A width that is nearer to `UNIT`, as a share or in standard deviations of its count, is chance."""


@dataclass(frozen=True)
class Levels:
    values: NDArray[np.uint16]
    """The stored word of each level."""
    widths: NDArray[np.uint8]

    def packed(self) -> bytes:
        steps = np.diff(self.values, prepend=np.uint16(0))
        return zlib.compress(np.array([steps & 255, steps >> 8, self.widths], np.uint8).tobytes(), 9)

    @classmethod
    def unpacked(cls, section: bytes) -> Self:
        data = np.frombuffer(inflated(section, 3 * _MOST_LEVELS + 1), np.uint8)
        if not len(data) or len(data) % 3:
            raise CodecError("an archive group has an impossible number of levels")
        low, high, widths = data.reshape(3, -1)
        if not 1 <= widths.min() <= widths.max() <= _WIDEST:
            raise CodecError("an archive group has a level of an impossible width")
        return cls(np.cumsum(high.astype(np.uint16) << 8 | low, dtype=np.uint16), widths)

    def by_value(self) -> NDArray[np.int32]:
        table = np.zeros(_MOST_LEVELS, np.int32)
        table[self.values] = range(len(self.values))
        return table


class Axis(NamedTuple):
    edges: NDArray[np.int32]
    """Level n reaches from edge n to edge n + 1."""
    positions: NDArray[np.int32]
    nearest_edge: NDArray[np.int32]
    """For every fourth position."""


def axis_of(levels: Levels) -> Axis:
    edges = np.concatenate([[0], np.cumsum(levels.widths, dtype=np.int64)])
    positions = edges[:-1] + edges[1:] >> 1
    nearest = np.searchsorted(positions, np.arange(0, edges[-1] + 1, 1 << STEP_BITS), side="right")
    return Axis(*(each.astype(np.int32) for each in (edges, positions, nearest)))


def in_use(frames: Frame, inside: NDArray[np.bool_]) -> Levels:
    """In rising order, and all of one width."""
    used = np.zeros(_MOST_LEVELS, bool)
    for frame in frames:
        used[as_unsigned(frame if inside.all() else frame[inside])] = True
    words = np.flatnonzero(used).astype(f"u{frames.itemsize}")
    values = np.sort(words.view(frames.dtype)).view(words.dtype).astype(np.uint16)
    return Levels(values, np.full(len(values), UNIT, np.uint8))


def with_fitted_widths(levels: Levels, frames: Frame) -> Levels:
    """Each level as wide as it is frequent, beside its neighbours."""
    counts = _counts(frames)[levels.values] + 1.0
    peaks = sliding_window_view(np.pad(counts, _RARE_REACH), _RARE_REACH).max(axis=1)
    expected = np.minimum(peaks[: len(counts)], peaks[-len(counts) :])
    common = counts >= _RARE_SHARE * expected
    padded = np.pad(counts[common], len(_SMOOTHING) // 2, mode="edge")
    expected[common] = np.convolve(padded, _SMOOTHING, mode="valid")
    significant = np.abs(counts - expected) > _LEAST_CHANGE * expected + _LEAST_DEVIATIONS * np.sqrt(expected)
    widths = np.where(significant, np.rint(UNIT * counts / expected), UNIT)
    return replace(levels, widths=np.clip(widths, 1, _WIDEST).astype(np.uint8))


def _counts(frames: Frame) -> NDArray[np.int64]:
    """Of the pixels that differ from their neighbours. Blank areas and text say nothing of the grey map."""
    counts = np.zeros(_MOST_LEVELS, np.int64)
    for frame in map(as_unsigned, frames[:: len(frames) // _COUNTED_FRAMES + 1]):
        pixels = frame[1:, 1:]
        busy = (pixels != frame[:-1, 1:]) & (pixels != frame[1:, :-1])
        counts += np.bincount(pixels[busy], minlength=_MOST_LEVELS)
    return counts
