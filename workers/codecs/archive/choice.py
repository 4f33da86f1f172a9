"""Trials on bands of rows, which choose a run's pixel model and the length of its groups."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive import pixels
from workers.codecs.archive.container import Kind
from workers.codecs.base import Frame, PixelFormat

_LEAST_SAVING = 0.05
"""The slow model takes ten times as long to decode, so it must save this much over the fast one."""
_IN_DOUBT = (0.025, 0.08)
"""A small trial misjudges by a few points, so a saving between these is measured again on a large one."""
_SMALL, _LARGE = (4, 3 << 17), (12, 3 << 21)
"""A trial's frames and samples. The slow model codes about a million samples a second."""
_BANDS, _LEAST_BAND_ROWS = 4, 16
_SHORT_GROUP_FRAMES, _FEWEST_TO_SPLIT = 8, 6
_MOST_RESTART_COST = 0.15
"""In frames: what starting a group may cost where groups are to be short."""


@dataclass(frozen=True)
class Run:
    """The frames to be coded, and which of their pixels may need coding."""

    frame: Callable[[int], Frame]
    count: int
    fmt: PixelFormat
    mask: NDArray[np.bool_] | None

    def model(self) -> Kind:
        """Return the slow model if it saves enough over the fast one, or else the fast one."""
        saving = self._saving(*_SMALL)
        if _IN_DOUBT[0] < saving < _IN_DOUBT[1]:
            saving = self._saving(*_LARGE)
        return Kind.PIXELS if saving >= _LEAST_SAVING else Kind.FAST_PIXELS

    def fast_group_frames(self, most: int) -> int:
        """Return a length that lets cores decode the run together if that costs little, or else `most`.

        It costs little where noise keeps one frame from predicting the next, as in angiograms.
        """
        if self.count < _FEWEST_TO_SPLIT:
            return most
        frames, rows = self._bands(*_SMALL)
        whole, *halves = (self._size(each, rows, Kind.FAST_PIXELS) for each in (frames, *np.split(frames, 2)))
        is_cheap = sum(halves) - whole <= _MOST_RESTART_COST * whole / len(frames)
        return min(most, _SHORT_GROUP_FRAMES, -(-self.count // 2)) if is_cheap else most

    def _saving(self, most_frames: int, samples: int) -> float:
        bands = self._bands(most_frames, samples)
        return 1 - self._size(*bands, Kind.PIXELS) / self._size(*bands, Kind.FAST_PIXELS)

    def _bands(self, most_frames: int, samples: int) -> tuple[Frame, NDArray[np.intp]]:
        """Return some rows of the middle frames, about `samples` in all, and the numbers of those rows."""
        count, height = min(self.count, most_frames), self.fmt.rows
        band = max(_LEAST_BAND_ROWS, samples * height // (count * math.prod(self.fmt.shape) * _BANDS))
        tops = (2 * np.arange(_BANDS) + 1) * height // (2 * _BANDS) - band // 2
        rows = np.arange(height) if band * _BANDS >= height else (tops[:, None] + np.arange(band)).ravel()
        first = (self.count - count) // 2
        return np.stack([self.frame(first + number)[rows] for number in range(count)]), rows

    def _size(self, frames: Frame, rows: NDArray[np.intp], kind: Kind) -> int:
        mask = None if self.mask is None else self.mask[rows]
        return len(pixels.encode(frames, replace(self.fmt, rows=len(rows)), kind, mask))
