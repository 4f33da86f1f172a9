"""Searching a supposed shadow for anything but noise and scatter. Masks here have one value a block."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.angiography.summary import (
    Image,
    Mask,
    Summary,
    block_extremes,
    detail,
    detail_window,
    grown,
    parts_with,
)

FEWEST_SAMPLES = 100
# By scale in blocks: the most noise that is believed, as a share of that at the finest scale. White noise
# gives 1 / scale. Texture grows with scale instead, and must not pass for noise.
NOISE_CEILING = {1: 1.0, 2: 0.72, 4: 0.42, 8: 0.35}
# By scale: the detail that scatter may show, as a share of its local range. A step shows 0.25 or more.
SCATTER_DETAIL = {1: 0.04, 2: 0.05, 4: 0.07, 8: 0.14}
_ACROSS = np.repeat(np.array([1, -3, 3, -1], np.float32), 2) / 4  # blind to slopes and bends
_LENGTH = 16  # blocks along which a faint edge is summed


@dataclass(frozen=True)
class Findings:
    examined: Mask
    marks: Mask  # text, markers and defects: small and crisp, so that all of each is seen and can be kept
    doubts: Mask  # anything else, which may be the faint part of something larger


def examine(run: Summary, shadow: Mask, fringe: Mask, *, contrast: float) -> Findings | None:
    """Search `shadow`, and for marks alone the `fringe` of penumbra that lies between it and the field.

    `contrast` is how much brighter the field is than the shadow. None if the shadow is too small or flat
    to judge.
    """
    examined = _fits(shadow, 2, 0) | _fits(shadow, 2, 1)
    if examined.sum() < FEWEST_SAMPLES:
        return None
    grain = float(np.median(run.grain[shadow]))
    if grain == 0:  # a drawn shape, since a shadow has noise; and flat, it costs nothing to keep
        return None
    noise = max(grain, 0.3)  # rounding alone gives 0.3
    gain = _noise_gain(run.grain, shadow, noise)
    peaks = block_extremes(run.brightest, run.block, np.maximum)
    troughs = block_extremes(run.darkest, run.block, np.minimum)
    excursion = np.maximum(peaks - run.high, run.low - troughs) / gain
    # Single pixels far from their block's mean, more than the block's slope explains: fine print, or defects.
    sloping = 0.4 * np.maximum(*(_morphology(image, cv2.MORPH_GRADIENT, 3) for image in (run.high, run.low)))
    spikes = excursion > max(_beyond_noise(excursion[shadow]), 7 * noise, 2) + sloping * fringe
    spikes = spikes & (shadow | fringe) | _ledges(run, gain * noise) & fringe
    marks, heights = _marks(run, shadow | fringe, gain * noise)
    clear = shadow & ~grown(marks | spikes, 2)
    doubts = (
        _structure(run, clear, gain, noise, contrast) | _change(run, clear, gain, noise) | _sprawling(marks)
    )
    doubts |= _long_edges(run, clear, gain, noise)
    doubts |= _troughs(run, clear, fringe & ~grown(marks | spikes, 2), noise)
    # Dim, and joined to the field: that is more field, where lettering would be bright.
    joined = parts_with(marks, fringe) & ~parts_with(marks, heights > 0.3 * contrast)
    return Findings(examined, marks | spikes, doubts | (joined & ~grown(~shadow, 1)))


def _fits(region: Mask, scale: int, axis: int) -> Mask:
    """Where `detail` reads nothing but the region."""
    window = detail_window(scale, axis)
    inside = cv2.erode(region.astype(np.uint8), window, borderType=cv2.BORDER_CONSTANT, borderValue=(0,))
    return inside.astype(np.bool_)


def _noise_gain(grain: Image, shadow: Mask, noise: float) -> Image:
    """The noise around each block over the shadow's median: it is greater where there is more scatter."""
    local = _blurred_within(np.minimum(grain, 4 * noise), shadow, 9)
    return np.asarray(np.clip(local / noise, 1, 3), np.float32)


def _beyond_noise(sizes: Image) -> float:
    """The size that noise does not reach, from the bulk of a sample.

    It comes to about 6.5 deviations whether each size is one normal value or the largest of a thousand.
    """
    median, upper = np.quantile(sizes[:: 1 + len(sizes) // 4000], [0.5, 0.75])
    return float(median + 12.5 * (upper - median))


def _marks(run: Summary, outside: Mask, noise: Image) -> tuple[Mask, Image]:
    """What is narrow, crisp and far brighter or darker than its surroundings, and by how much."""
    bright = np.where(outside, run.high, np.float32(run.high.max()))
    raised = _morphology(bright, cv2.MORPH_TOPHAT, 15)
    heights = np.maximum(raised, _morphology(run.low, cv2.MORPH_BLACKHAT, 7))
    floor = np.maximum(5 * noise, 2)
    steps = np.maximum(*(_morphology(image, cv2.MORPH_GRADIENT, 3) for image in (run.high, run.low)))
    # The penumbra's tail is uneven in proportion to the field beside it.
    clear = heights > floor + 0.12 * _morphology(run.high, cv2.MORPH_GRADIENT, 9)
    return parts_with(clear & outside, steps > floor), heights


def _ledges(run: Summary, noise: Image) -> Mask:
    """Where more of the field's brightness is left than a penumbra's tail would have."""
    window = np.ones((9, 9), np.uint8)
    darkest, brightest = cv2.erode(run.high, window), cv2.dilate(run.high, window)
    return np.asarray(run.high - darkest > 0.25 * (brightest - darkest) + 3 * noise + 1)


def _morphology(image: Image, operation: int, side: int) -> Image:
    padded = cv2.copyMakeBorder(image, side, side, side, side, cv2.BORDER_REPLICATE)
    done = cv2.morphologyEx(padded, operation, np.ones((side, side), np.uint8))
    return np.asarray(done[side:-side, side:-side], np.float32)


def _troughs(run: Summary, shadow: Mask, fringe: Mask, noise: float) -> Mask:
    """Dips along the edge: anatomy so dense that it is darker than all the shadow just beyond it."""
    near = grown(fringe, 2) & (shadow | fringe)
    beyond = shadow & ~near
    level, window = _blurred_within(run.mean, beyond, 3), np.ones((15, 15), np.uint8)
    lowest = cv2.erode(np.where(beyond, level, np.float32(np.inf)), window)
    highest = cv2.dilate(np.where(beyond, level, np.float32(-np.inf)), window)
    near &= cv2.blur(beyond.astype(np.float32), window.shape, borderType=cv2.BORDER_CONSTANT) > 0.15
    # Where the shadow slopes, it may go on falling as far again.
    least = 2 * lowest[near] - highest[near]
    found = np.zeros_like(near)
    found[near] = _blurred_within(run.mean, near, 3)[near] < least - 0.03 * np.abs(least) - 0.8 * noise - 0.5
    return found


def _blurred_within(image: Image, region: Mask, side: int) -> Image:
    weight = region.astype(np.float32)
    return np.asarray(cv2.blur(image * weight, (side, side)) / (cv2.blur(weight, (side, side)) + 1e-6))


def _sprawling(marks: Mask) -> Mask:
    """Marks too large to be lettering: a line of text may be long, but it is not tall as well."""
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(marks.astype(np.uint8))
    large = boxes[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].min(axis=1) > max(marks.shape) / 10
    return np.asarray(large[labels] & marks)


def _structure(run: Summary, shadow: Mask, gain: Image, noise: float, contrast: float) -> Mask:
    """Edges, lines and spots at four scales, in the mean frame and in each frame alone."""
    found = np.zeros_like(shadow)
    for axis in (0, 1):
        finest: dict[bool, float] = {}
        for scale, ceiling in NOISE_CEILING.items():
            valid, window = _fits(shadow, scale, axis), detail_window(scale, axis)
            if not valid.any():
                break
            spread = cv2.dilate(run.high, window) - cv2.erode(run.high, window)
            allowed = SCATTER_DETAIL[scale] * spread + max(0.4, 0.1 * noise, 0.01 * contrast * (scale == 8))
            for alone in (False, True):
                sizes = run.transient.get((scale, axis)) if alone else detail(run.mean, scale, axis)
                if sizes is not None:
                    limit = _beyond_noise(sizes[valid] / gain[valid])
                    limit = min(limit, ceiling * finest.setdefault(alone, limit))
                    excess = np.asarray(sizes / (limit * gain + allowed) * valid, np.float32)
                    found |= excess > 1 if alone or scale == 1 else _telling(excess, valid, scale)
    return found


def _telling(excess: Image, valid: Mask, scale: int) -> Mask:
    """Over the limit at one place, or over a third of it all around, as along a faint edge."""
    around = cv2.blur(np.square(np.minimum(excess, 1)), (5 * scale, 5 * scale))
    return np.asarray((excess > 1) | (valid & (around > 1 / 9) & (excess > 1 / 3)))


def _long_edges(run: Summary, shadow: Mask, gain: Image, noise: float) -> Mask:
    """Steps too faint to show at any one place, by summing along twelve directions.

    Such a step may be the real edge of the field, beyond dense anatomy that passed for the shadow.
    """
    rows, columns = shadow.shape
    found = np.zeros_like(shadow)
    for degrees in range(0, 90, 15):
        turn = cv2.getRotationMatrix2D((0, 0), degrees, 1)
        corners = np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]]) @ turn[:, :2].T
        turn[:, 2] = -corners.min(axis=0)
        size = np.ceil(np.ptp(corners, axis=0)).astype(int).tolist()
        mean, inside, scale = (
            cv2.warpAffine(each, turn, size) for each in (run.mean, shadow * np.uint8(255), gain)
        )
        steps = _steps(mean, inside, scale, noise) | _steps(mean.T, inside.T, scale.T, noise).T
        if steps.any():
            found |= (
                cv2.warpAffine(steps * np.uint8(255), turn, (columns, rows), flags=cv2.WARP_INVERSE_MAP) > 0
            )
    return found


def _steps(mean: NDArray[Any], inside: NDArray[Any], gain: NDArray[Any], noise: float) -> Mask:
    """Where the level steps from one column to the next, all along several rows."""
    window = np.ones((_LENGTH, len(_ACROSS)), np.uint8)
    valid = cv2.erode(inside, window, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)) == 255
    if np.count_nonzero(valid) >= FEWEST_SAMPLES:
        along = cv2.blur(mean, (1, _LENGTH))
        sizes = np.abs(cv2.filter2D(along, -1, _ACROSS[None])[valid])
        spread = cv2.morphologyEx(along, cv2.MORPH_GRADIENT, window[:1])[valid]
        scale = gain[valid]
        valid[valid] = sizes > _beyond_noise(sizes / scale) * scale + 0.06 * spread + max(0.4, 0.05 * noise)
        return np.asarray(valid)
    return np.zeros(valid.shape, np.bool_)


def _change(run: Summary, shadow: Mask, gain: Image, noise: float) -> Mask:
    """Soft change over time, beyond the flicker that scatter takes on from the beam and the field."""
    if not shadow.any():
        return shadow
    swing, level = run.high - run.low, np.maximum(run.mean, 1)
    usual = np.maximum(
        np.quantile(swing[shadow] / level[shadow], 0.25) * level, np.quantile(swing[shadow], 0.25)
    )
    scattered = 0.3 * cv2.blur(cv2.blur(swing * ~shadow, (31, 31)), (31, 31))
    smooth = _blurred_within(swing, shadow, 5)
    floor = gain * max(4.5 * float(np.median(np.abs(swing - smooth)[shadow])), 0.5 * noise, 1)
    wide = smooth > 3 * usual + scattered + floor
    # Scatter changes most beside the field, so a change that peaks anywhere else is something else.
    bump = _morphology(np.where(shadow, smooth, np.float32(swing.max())), cv2.MORPH_TOPHAT, 33)
    peaked = bump > 0.5 * (smooth - bump) + 0.3 * scattered + floor
    return np.asarray((wide | peaked) & ~grown(~shadow, 1))
