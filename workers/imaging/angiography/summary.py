"""All that segmentation needs to know of a run, gathered in one pass and in the memory of a few frames."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import cv2
import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]

TRANSIENT_SCALES = (1, 2, 4)  # in blocks
GRAIN_EVERY = 16  # frames
_SECOND_DIFFERENCE = np.array([1, 0, 0, -2, 0, 0, 1], np.float32)  # spread, as detectors blur noise
_ONE = np.ones(1, np.float32)


@dataclass(frozen=True)
class Summary:
    """`brightest` and `darkest` have one value a pixel. The other images have one a block."""

    block: int  # the side of a block, in pixels
    frames: int
    brightest: Image  # the largest value in any frame, which shows the widest opening of the collimator
    darkest: Image
    mean: Image
    high: Image  # the largest mean of the block in any frame
    low: Image
    grain: Image  # the deviation of one frame's noise
    transient: dict[tuple[int, int], Image]  # by scale and axis, the strongest detail in any one frame

    def inverted(self, white: float) -> Self:
        top = np.float32(white)
        return replace(
            self,
            brightest=top - self.darkest,
            darkest=top - self.brightest,
            mean=top - self.mean,
            high=top - self.low,
            low=top - self.high,
        )


def summarise(frames: Iterable[NDArray[Any]]) -> Summary:
    """Take in one or more grey frames of one shape."""
    rest = iter(frames)
    first = next(rest)
    block = 2 if max(first.shape) < 448 else 4 * max(1, round(max(first.shape) / 1024))
    brightest, darkest = first.copy(), first.copy()
    high = block_means(first, block)
    low, total, grain = high.copy(), np.zeros(high.shape), np.zeros_like(high)
    transient = {(scale, axis): np.zeros_like(high) for scale in TRANSIENT_SCALES for axis in (0, 1)}
    count = 0
    for frame in chain([first], rest):
        np.maximum(brightest, frame, out=brightest)
        np.minimum(darkest, frame, out=darkest)
        means = block_means(frame, block)
        total += means
        np.maximum(high, means, out=high)
        np.minimum(low, means, out=low)
        for (scale, axis), strongest in transient.items():
            np.maximum(strongest, detail(means, scale, axis), out=strongest)
        if count % GRAIN_EVERY == 0:
            np.maximum(grain, _grain(frame, block), out=grain)
        count += 1
    mean = (total / count).astype(np.float32)
    extremes = brightest.astype(np.float32), darkest.astype(np.float32)
    return Summary(block, count, *extremes, mean, high, low, grain, transient)


def detail(blocks: Image, scale: int, axis: int) -> Image:
    """The size of the fourth difference along an axis, between five squares of `scale` blocks.

    It is blind to the slopes and bends of scatter. A spot gives its height, and a step up to half of its.
    """
    along = np.repeat(np.array([1, -4, 6, -4, 1], np.float32), scale) / (6 * scale)
    across = np.full(scale, 1 / scale, np.float32)
    kernels = (along, across) if axis else (across, along)
    return np.abs(cv2.sepFilter2D(blocks, -1, *kernels), dtype=np.float32)


def detail_window(scale: int, axis: int) -> NDArray[np.uint8]:
    """The blocks that `detail` reads, as a structuring element."""
    return np.ones((scale, 5 * scale) if axis else (5 * scale, scale), np.uint8)


def block_means(image: NDArray[Any], block: int) -> Image:
    """scikit-image's block_reduce takes 20 times as long for this, and 50 times for `block_extremes`."""
    padded = _whole_blocks(image.astype(np.float32, copy=False), block)
    size = (padded.shape[1] // block, padded.shape[0] // block)
    return np.asarray(cv2.resize(padded, size, interpolation=cv2.INTER_AREA), np.float32)


def block_extremes(image: NDArray[Any], block: int, pick: np.ufunc) -> Image:
    """The largest (`np.maximum`) or smallest (`np.minimum`) value in each block."""
    padded = _whole_blocks(image, block)
    rows = pick.reduce(padded.reshape(-1, block, padded.shape[1]), axis=1)
    return np.asarray(pick.reduce([rows[:, n::block] for n in range(block)]), np.float32)


def to_pixels(blocks: Mask, block: int, shape: tuple[int, ...]) -> Mask:
    return blocks.repeat(block, axis=1).repeat(block, axis=0)[: shape[0], : shape[1]]


def grown(mask: Mask, reach: int) -> Mask:
    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    return cv2.dilate(mask.astype(np.uint8), square).astype(np.bool_)


def parts_with(mask: Mask, seeds: Mask) -> Mask:
    """The connected parts of a mask that hold a seed."""
    if not mask.any():
        return mask
    count, numbered = cv2.connectedComponents(mask.astype(np.uint8))
    labels = np.asarray(numbered, np.int32)
    seeded = np.zeros(count, np.bool_)
    seeded[labels[mask & seeds]] = True
    return np.asarray(seeded[labels])


def _whole_blocks(image: NDArray[Any], block: int) -> NDArray[Any]:
    missing = [(0, -length % block) for length in image.shape]
    return np.pad(image, missing, mode="symmetric") if any(after for _, after in missing) else image


def _grain(frame: NDArray[Any], block: int) -> Image:
    rough = cv2.sepFilter2D(frame.astype(np.float32), -1, _SECOND_DIFFERENCE, _ONE)
    # For white noise the mean size of a second difference is sqrt(12 / pi) deviations.
    return block_means(np.abs(rough, out=rough), block) / np.float32(np.sqrt(12 / np.pi))


BRIGHTEST_SHADOW = 0.6  # of the field's level; a blade passes next to nothing, but display curves lift it
MOST_SCATTER = 0.35  # of the contrast: how far scatter makes a dark shadow's level vary
# Processing can add any offset and leave the shadow grey. A wedge filter or a subtracted image is grey too,
# so a grey shadow must be more even, and darker than all but a sliver of the field.
MOST_GREY_SCATTER = 0.15  # of the contrast
GREY_CLEARANCE = 0.25  # of the contrast, between the shadow and the field's darkest twentieth


@dataclass(frozen=True)
class Levels:
    shadow: float
    contrast: float  # how much brighter the field is


def shadow_levels(shadow: Image, field: Image) -> Levels | None:
    """None if the values of `shadow` are not a shadow's. Both arguments have one dimension."""
    least, usual, most = np.quantile(shadow[::3], [0.05, 0.5, 0.9]).tolist()
    dense, level = np.quantile(field[::3], [0.05, 0.75]).tolist()
    black, contrast = min(0, least), level - usual  # signed values may start anywhere
    dark = usual - black <= BRIGHTEST_SHADOW * (level - black) and most - least <= MOST_SCATTER * contrast
    grey = most - least <= MOST_GREY_SCATTER * contrast and dense - usual > GREY_CLEARANCE * contrast
    return Levels(usual, contrast) if dark or grey else None
