"""The three speckle filters that Panayides et al. compare, and where on the screen they may act."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import Mask, coloured_pixels, split
from workers.imaging.ultrasound.scene import Scene, bright_strokes
from workers.imaging.ultrasound.shapes import grown
from workers.imaging.ultrasound.survey import grey

Picture = NDArray[np.uint8]
Filter = Callable[[Picture, float], Picture]
"""From luma and σn², the speckle's variance over its squared mean, to filtered luma."""

_WINDOW = (5, 5)
_PASSES = 2
_NOISE_WINDOW = 16
_DARK = 12  # below this grey level, rounding outweighs speckle
_SRAD_STEPS = 5
_SRAD_TIME_STEP = 0.8
_MARGIN = 3  # pixels left alone around strokes and colour


def lsmv(luma: Picture, noise: float) -> Picture:
    """Eq. 1 with Lee's weight, k = (σ² − ḡ²σn²) / (σ²(1 + σn²))."""
    values = luma.astype(np.float32)
    for _ in range(_PASSES):
        mean = np.asarray(cv2.blur(values, _WINDOW), np.float32)
        squared = mean * mean
        variance = np.maximum(cv2.blur(values * values, _WINDOW) - squared, 1e-3)
        weight = np.maximum(1 - noise * squared / variance, 0) / (1 + noise)
        values = mean + weight * (values - mean)
    return np.asarray(cv2.convertScaleAbs(values))


def hybrid_median(luma: Picture, _noise: float = 0) -> Picture:
    """The mean of the medians in a square, an upright cross and a diagonal cross."""
    rows, columns = luma.shape
    for _ in range(_PASSES):
        padded = np.pad(luma, 2, mode="edge")
        total = cv2.medianBlur(luma, 5).astype(np.uint16)
        for arms in (((0, 1), (1, 0)), ((1, 1), (1, -1))):
            places = [(2 + reach * y, 2 + reach * x) for y, x in arms for reach in (-2, -1, 1, 2)]
            total += _median_of_nine([luma, *(padded[y : y + rows, x : x + columns] for y, x in places)])
        luma = ((total + 1) // 3).astype(np.uint8)
    return luma


def srad(luma: Picture, noise: float) -> Picture:
    """Diffusion with eq. 4 as q², and Yu and Acton's coefficient 1 / (1 + (q² − q0²) / (q0²(1 + q0²)))."""
    values = luma.astype(np.float32) + 1
    for step in range(_SRAD_STEPS):
        conduction = _conduction(values, noise * math.exp(-step * _SRAD_TIME_STEP / 3))
        across, down = np.diff(values, axis=1), np.diff(values, axis=0)
        across *= conduction[:, 1:]
        down *= conduction[1:]
        values[:, :-1] += across
        values[:, 1:] -= across
        values[:-1] += down
        values[1:] -= down
    return np.asarray(cv2.convertScaleAbs(values, beta=-1))


FILTERS: dict[str, Filter] = {"lsmv": lsmv, "hybrid-median": hybrid_median, "srad": srad}


def noise_level(luma: Picture, tissue: Mask) -> float:
    """σn², as the mean over windows much larger than the filter's."""
    values, inside = split(luma, _NOISE_WINDOW), split(tissue, _NOISE_WINDOW)
    usable = (inside.mean(-1) >= 0.5) & ((values * inside).sum(-1) >= _DARK * inside.sum(-1))
    values, inside = values[usable], inside[usable]
    relative = values.var(-1, where=inside) / values.mean(-1, where=inside) ** 2
    return float(relative.mean()) if usable.any() else 0.0


def filtered(picture: Picture, method: Filter, noise: float, where: Mask) -> Picture:
    """Return a grey or RGB picture whose luma is filtered in `where`."""
    luma = np.ascontiguousarray(grey(picture))
    change = (method(luma, noise).astype(np.int16) - luma) * where
    change = cv2.merge([change] * 3) if picture.ndim == 3 else change
    return np.asarray(cv2.add(picture, change, dtype=cv2.CV_8U))


class Despeckler:
    """Filters the grey tissue of a loop's frames and leaves every other pixel as it is."""

    def __init__(self, name: str, scene: Scene, samples: Iterable[Picture]) -> None:
        """The noise is measured once, in `samples`, so that the filter's strength does not flicker."""
        self._filter = FILTERS[name]
        self._area = scene.tissue & ~grown(scene.overlay, _MARGIN)
        self._noise = float(np.mean([noise_level(grey(sample), self._tissue(sample)) for sample in samples]))
        left, top, width, height = cv2.boundingRect(self._area.view(np.uint8))
        self._box = np.s_[top : top + height, left : left + width]

    @property
    def finds_tissue(self) -> bool:
        return self._noise > 0

    def __call__(self, picture: Picture) -> Picture:
        result, box = picture.copy(), self._box
        result[box] = filtered(picture[box], self._filter, self._noise, self._tissue(picture)[box])
        return result

    def _tissue(self, picture: Picture) -> Mask:
        spared = bright_strokes(grey(picture))
        if picture.ndim == 3:
            spared |= coloured_pixels(picture)
        return self._area & ~grown(spared, _MARGIN)


def _conduction(values: NDArray[np.float32], noise: float) -> NDArray[np.float32]:
    """The coefficient times a quarter of the time step. In place, as copies cost more than the sums."""
    curvature = _laplacian(values)
    # The squared steps to the four neighbours add up to ∇²(g²) − 2g∇²g, and `level` is 4g + ∇²g.
    variation, level = _laplacian(values * values), values * 4
    level += curvature
    curvature *= cv2.scaleAdd(values, 16, curvature)
    variation *= 8
    variation -= curvature
    level *= level
    variation /= level
    variation += noise * noise
    np.maximum(variation, noise * (1 + noise), out=variation)
    return np.divide(np.float32(noise * (1 + noise) * _SRAD_TIME_STEP / 4), variation, out=variation)


def _laplacian(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(cv2.Laplacian(values, -1, borderType=cv2.BORDER_REPLICATE), np.float32)


def _median_of_nine(planes: Sequence[Picture]) -> Picture:
    """Of three sorted triples: the middle one of the greatest low, the middle middle and the least high."""
    lows, middles, highs = zip(*(_sorted(*planes[start : start + 3]) for start in (0, 3, 6)), strict=True)
    return _sorted(reduce(np.maximum, lows), _sorted(*middles)[1], reduce(np.minimum, highs))[1]


def _sorted(a: Picture, b: Picture, c: Picture) -> tuple[Picture, Picture, Picture]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)
