"""Searching a supposed shadow for anything but noise and scatter.

Masks here have one value a block, and lengths are in blocks. A level is one step of the stored values.
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.angiography.summary import (
    Image,
    Mask,
    Summary,
    block_extremes,
    detail,
    detail_window,
    grown,
    parts_with,
)

# Noise
FEWEST_SAMPLES = 100  # with fewer, the quartiles that measure the noise are themselves too noisy
MOST_SAMPLES = 4000  # more would not make those quartiles better
ROUNDING_NOISE = 0.3  # levels: the deviation that rounding alone gives, 1 / √12
# Spans from median to upper quartile: about 6.5 deviations, which no block reaches by chance.
NOISE_TAIL = 12.5
GAIN_WINDOW = 9  # wide enough to measure noise to a few percent, and narrower than scatter's reach
GAIN_CAP = 4  # times the usual noise; a rougher block holds a mark, and must not raise its neighbours' limit
MOST_GAIN = 3  # noise grows with the root of the dose, so this allows nine times the usual scatter
# By scale: the most noise that is believed, as a share of that at the finest scale. White noise gives
# 1 / scale. Texture grows with scale instead, and must not pass for noise.
NOISE_CEILING = {1: 1.0, 2: 0.72, 4: 0.42, 8: 0.35}

# Marks
SPIKE_NOISE = 7  # deviations; one pixel in 10^11 is so far out by chance
LEAST_MARK = 2  # levels; one level is rounding
# Of the range of three blocks: on an even slope, a block's corner is under this from its mean.
SPIKE_SLOPE = 0.4
MARK_NOISE = 5  # deviations of a pixel, and so ten or more of a block's mean
BRIGHT_MARK_WIDTH = 15  # wider than the strokes of lettering and of lead markers
DARK_MARK_WIDTH = 7  # dark marks are wires and defects; a wider dip may be anatomy, and is left to be a doubt
TAIL_WINDOW = 9  # spans the penumbra, from the field to the shadow
TAIL_UNEVENNESS = 0.12  # of the range in that window: the tail is uneven in proportion to the field beside it
LEDGE_SHARE = 0.25  # of that range; past its foot, a penumbra has less than this left
LEDGE_NOISE = 3  # deviations added to that, with one level for rounding
LETTERING_CONTRAST = 0.3  # of the field's; lettering is drawn to be read, so a dimmer mark may be anatomy
TALLEST_LETTERING = 0.1  # of the image's side
MARK_BORDER = 2  # around a mark, where its blur would pass for structure
STROKE_WIDTH = 3  # faint print and small markers are narrower than this
STROKE_TAIL = 9.0  # as NOISE_TAIL, about 5 deviations: a false stroke costs only its border

# Structure
# By scale: the detail that scatter may show, as a share of its local range. A step shows 0.25 or more.
SCATTER_DETAIL = {1: 0.04, 2: 0.05, 4: 0.07, 8: 0.14}
LEAST_DETAIL = 0.4  # levels; rounding turns a smooth slope into steps that show this much
PATTERN_NOISE = 0.1  # of a pixel's noise: a detector's fixed pattern, which no averaging removes
HALO_DETAIL = 0.01  # of the field's contrast: the halo that processing leaves, at the coarsest scale only
FAINT_SHARE = 1 / 3  # of the limit, or two deviations: noise reaches it here and there, but not all around
EDGE_LENGTH = 16  # along which a faint edge is summed, which cuts the noise to a quarter
EDGE_TURN_DEGREES = 15  # an edge half of this askew drifts by two blocks over that length
EDGE_SCATTER = 0.06  # of the range across the edge, as in SCATTER_DETAIL
EDGE_PATTERN = 0.05  # as PATTERN_NOISE, less what summing along the edge removes
_ACROSS = np.repeat(np.array([1, -3, 3, -1], np.float32), 2) / 4  # blind to slopes and bends

# Dips along the edge
DIP_REACH = 2  # beyond the fringe; anatomy that hides the edge starts there
DIP_WINDOW = 15  # in which the shadow further out is the reference
DIP_REFERENCE = 0.15  # the share of that window that must be such shadow for its range to be known
DIP_DEPTH = 0.03  # of the level: the undershoot that mild edge enhancement leaves
DIP_NOISE = 0.8  # deviations of a pixel, and so five or more of a mean over nine blocks
DIP_ROUNDING = 0.5  # levels

# Change over time
FLICKER_QUANTILE = 0.25  # the calmest quarter of the shadow shows the beam's flicker alone
FLICKER_FACTOR = 3  # flicker grows with scatter, which varies about this much over a shadow
SCATTERED_CHANGE = 0.3  # the most of the field's change that scatter carries into the shadow
SCATTER_WINDOW = 31  # how far it carries it
CHANGE_WINDOW = 5  # a blush of contrast is at least this wide; finer change shows as detail in one frame
CHANGE_NOISE = 4.5  # median deviations of one block's swing: three deviations, and fifteen of that window's
LEAST_CHANGE = 0.5  # deviations of a pixel, and at least one level
PEAK_WINDOW = 33  # a change wider than this is judged by its size, not by its shape
PEAK_SHARE = 0.5  # of the change around it, by which a peak must stand out
PEAK_SCATTER = 0.3  # of the scattered change, which is smooth and so forms only low peaks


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
    noise = max(grain, ROUNDING_NOISE)
    gain = _noise_gain(run.grain, shadow, noise)
    spikes = _spikes(run, shadow, fringe, gain, noise) | _ledges(run, gain * noise) & fringe
    marks, heights = _marks(run, shadow | fringe, gain * noise)
    unmarked = ~grown(marks | spikes, MARK_BORDER)
    clear = shadow & unmarked
    doubts = _structure(run, clear, gain, noise, contrast) | _sprawling(marks)
    doubts |= _change(run, clear, gain, noise) & ~grown(~clear, 1)
    doubts |= _long_edges(run, clear, gain, noise)
    doubts |= _dips(run, clear, fringe & unmarked, noise)
    # Dim, and joined to the field: that is more field, where lettering would be bright.
    joined = parts_with(marks, fringe) & ~parts_with(marks, heights > LETTERING_CONTRAST * contrast)
    return Findings(examined, marks | spikes, doubts | (joined & ~grown(~shadow, 1)))


def faint_strokes(run: Summary, shadow: Mask, background: Mask) -> Mask:
    """Print too faint for one pixel to show and too thin for a block's mean. `background` is by pixels."""
    noise = max(float(np.median(run.grain[shadow])), ROUNDING_NOISE)
    gain, found = _noise_gain(run.grain, shadow, noise), np.zeros_like(shadow)
    side, window = max(3, run.block // 2 | 1), np.ones((STROKE_WIDTH * run.block | 1,) * 2, np.uint8)
    for image, operation in ((run.brightest, cv2.MORPH_TOPHAT), (run.darkest, cv2.MORPH_BLACKHAT)):
        heights = cv2.morphologyEx(cv2.blur(image, (side, side)), operation, window)
        sizes = block_extremes(heights, run.block, np.maximum) / gain
        limit = max(beyond_noise(sizes[shadow], STROKE_TAIL), LEAST_MARK)
        found |= block_extremes(heights * background, run.block, np.maximum) > limit * gain
    return grown(found, MARK_BORDER)


def changes_over_time(run: Summary, shadow: Mask) -> bool:
    """Whether any of a shadow changes softly between frames."""
    if not shadow.any():
        return False
    noise = max(float(np.median(run.grain[shadow])), ROUNDING_NOISE)
    return bool(_change(run, shadow, _noise_gain(run.grain, shadow, noise), noise).any())


def beyond_noise(sizes: Image, tail: float = NOISE_TAIL) -> float:
    """The size that noise does not reach, from the bulk of a sample.

    By default about 6.5 deviations, whether each size is one normal value or the largest of a thousand.
    """
    median, upper = np.quantile(sizes[:: 1 + len(sizes) // MOST_SAMPLES], [0.5, 0.75])
    return float(median + tail * (upper - median))


def _fits(region: Mask, scale: int, axis: int) -> Mask:
    """Where `detail` reads nothing but the region."""
    window = detail_window(scale, axis)
    inside = cv2.erode(region.astype(np.uint8), window, borderType=cv2.BORDER_CONSTANT, borderValue=(0,))
    return inside.astype(np.bool_)


def _noise_gain(grain: Image, shadow: Mask, noise: float) -> Image:
    """The noise around each block over the shadow's median: it is greater where there is more scatter."""
    local = _blurred_within(np.minimum(grain, GAIN_CAP * noise), shadow, GAIN_WINDOW)
    return np.asarray(np.clip(local / noise, 1, MOST_GAIN), np.float32)


def _spikes(run: Summary, shadow: Mask, fringe: Mask, gain: Image, noise: float) -> Mask:
    """Single pixels far from their block's mean, more than its slope explains: fine print, or defects."""
    peaks = block_extremes(run.brightest, run.block, np.maximum)
    troughs = block_extremes(run.darkest, run.block, np.minimum)
    excursion = np.maximum(peaks - run.high, run.low - troughs) / gain
    limit = max(beyond_noise(excursion[shadow]), SPIKE_NOISE * noise, LEAST_MARK)
    return np.asarray((excursion > limit + SPIKE_SLOPE * _local_range(run) * fringe) & (shadow | fringe))


def _local_range(run: Summary) -> Image:
    return np.asarray(np.maximum(*(_morphology(each, cv2.MORPH_GRADIENT, 3) for each in (run.high, run.low))))


def _marks(run: Summary, outside: Mask, noise: Image) -> tuple[Mask, Image]:
    """What is narrow, crisp and far brighter or darker than its surroundings, and by how much."""
    bright = np.where(outside, run.high, np.float32(run.high.max()))
    raised = _morphology(bright, cv2.MORPH_TOPHAT, BRIGHT_MARK_WIDTH)
    heights = np.maximum(raised, _morphology(run.low, cv2.MORPH_BLACKHAT, DARK_MARK_WIDTH))
    floor = np.maximum(MARK_NOISE * noise, LEAST_MARK)
    clear = heights > floor + TAIL_UNEVENNESS * _morphology(run.high, cv2.MORPH_GRADIENT, TAIL_WINDOW)
    return parts_with(clear & outside, _local_range(run) > floor), heights


def _ledges(run: Summary, noise: Image) -> Mask:
    """Where more of the field's brightness is left than a penumbra's tail would have."""
    window = np.ones((TAIL_WINDOW, TAIL_WINDOW), np.uint8)
    darkest, brightest = cv2.erode(run.high, window), cv2.dilate(run.high, window)
    return np.asarray(run.high - darkest > LEDGE_SHARE * (brightest - darkest) + LEDGE_NOISE * noise + 1)


def _morphology(image: Image, operation: int, side: int) -> Image:
    padded = cv2.copyMakeBorder(image, side, side, side, side, cv2.BORDER_REPLICATE)
    done = cv2.morphologyEx(padded, operation, np.ones((side, side), np.uint8))
    return np.asarray(done[side:-side, side:-side], np.float32)


def _dips(run: Summary, shadow: Mask, fringe: Mask, noise: float) -> Mask:
    """Dips along the edge: anatomy so dense that it is darker than all the shadow just beyond it."""
    near = grown(fringe, DIP_REACH) & (shadow | fringe)
    beyond = shadow & ~near
    level, window = _blurred_within(run.mean, beyond, 3), np.ones((DIP_WINDOW, DIP_WINDOW), np.uint8)
    lowest = cv2.erode(np.where(beyond, level, np.float32(np.inf)), window)
    highest = cv2.dilate(np.where(beyond, level, np.float32(-np.inf)), window)
    near &= cv2.blur(beyond.astype(np.float32), window.shape, borderType=cv2.BORDER_CONSTANT) > DIP_REFERENCE
    # Where the shadow slopes, it may go on falling as far again.
    least = 2 * lowest[near] - highest[near]
    least -= DIP_DEPTH * np.abs(least) + DIP_NOISE * noise + DIP_ROUNDING
    found = np.zeros_like(near)
    found[near] = _blurred_within(run.mean, near, 3)[near] < least
    return found


def _blurred_within(image: Image, region: Mask, side: int) -> Image:
    weight = region.astype(np.float32)
    return np.asarray(cv2.blur(image * weight, (side, side)) / (cv2.blur(weight, (side, side)) + 1e-6))


def _sprawling(marks: Mask) -> Mask:
    """Marks too large to be lettering: a line of text may be long, but it is not tall as well."""
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(marks.astype(np.uint8))
    large = boxes[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].min(axis=1) > TALLEST_LETTERING * max(
        marks.shape
    )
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
            halo = HALO_DETAIL * contrast if scale == max(NOISE_CEILING) else 0
            allowed = SCATTER_DETAIL[scale] * spread + max(LEAST_DETAIL, PATTERN_NOISE * noise, halo)
            for alone in (False, True):
                sizes = run.transient.get((scale, axis)) if alone else detail(run.mean, scale, axis)
                if sizes is not None:
                    limit = beyond_noise(sizes[valid] / gain[valid])
                    limit = min(limit, ceiling * finest.setdefault(alone, limit))
                    excess = np.asarray(sizes / (limit * gain + allowed) * valid, np.float32)
                    found |= excess > 1 if alone or scale == 1 else _telling(excess, valid, scale)
    return found


def _telling(excess: Image, valid: Mask, scale: int) -> Mask:
    """Over the limit at one place, or over a share of it all around, as along a faint edge."""
    around = cv2.blur(np.square(np.minimum(excess, 1)), (5 * scale, 5 * scale))
    return np.asarray((excess > 1) | (valid & (around > FAINT_SHARE**2) & (excess > FAINT_SHARE)))


def _long_edges(run: Summary, shadow: Mask, gain: Image, noise: float) -> Mask:
    """Steps too faint to show at any one place, by summing along twelve directions.

    Such a step may be the real edge of the field, beyond dense anatomy that passed for the shadow.
    """
    rows, columns = shadow.shape
    found = np.zeros_like(shadow)
    for degrees in range(0, 90, EDGE_TURN_DEGREES):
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
    window = np.ones((EDGE_LENGTH, len(_ACROSS)), np.uint8)
    valid = cv2.erode(inside, window, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)) == 255
    if np.count_nonzero(valid) >= FEWEST_SAMPLES:
        along = cv2.blur(mean, (1, EDGE_LENGTH))
        sizes = np.abs(cv2.filter2D(along, -1, _ACROSS[None])[valid])
        spread = cv2.morphologyEx(along, cv2.MORPH_GRADIENT, window[:1])[valid]
        scale = gain[valid]
        allowed = EDGE_SCATTER * spread + max(LEAST_DETAIL, EDGE_PATTERN * noise)
        valid[valid] = sizes > beyond_noise(sizes / scale) * scale + allowed
        return np.asarray(valid)
    return np.zeros(valid.shape, np.bool_)


def _change(run: Summary, shadow: Mask, gain: Image, noise: float) -> Mask:
    """Soft change over time, beyond the flicker that scatter takes on from the beam and the field."""
    if not shadow.any():
        return shadow
    swing, level = run.high - run.low, np.maximum(run.mean, 1)
    flicker = np.maximum(
        np.quantile(swing[shadow] / level[shadow], FLICKER_QUANTILE) * level,
        np.quantile(swing[shadow], FLICKER_QUANTILE),
    )
    window = (SCATTER_WINDOW, SCATTER_WINDOW)
    scattered = SCATTERED_CHANGE * cv2.blur(cv2.blur(swing * ~shadow, window), window)
    smooth = _blurred_within(swing, shadow, CHANGE_WINDOW)
    roughness = float(np.median(np.abs(swing - smooth)[shadow]))
    floor = gain * max(CHANGE_NOISE * roughness, LEAST_CHANGE * noise, 1)
    wide = smooth > FLICKER_FACTOR * flicker + scattered + floor
    # Scatter changes most beside the field, so a change that peaks anywhere else is something else.
    bump = _morphology(np.where(shadow, smooth, np.float32(swing.max())), cv2.MORPH_TOPHAT, PEAK_WINDOW)
    peaked = bump > PEAK_SHARE * (smooth - bump) + PEAK_SCATTER * scattered + floor
    return np.asarray((wide | peaked) & shadow)
