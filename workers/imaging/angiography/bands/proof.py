"""Searching an unrolled band for anything but noise and scatter.

Scatter, glare and the scanner's edge enhancement shape a band across its depth, but alike all along the
blade. Anatomy and lettering do not keep to the blade's direction, so the search runs along it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import cv2
import numpy as np

from workers.imaging.angiography.bands.strips import Strip
from workers.imaging.angiography.emptiness import FEWEST_SAMPLES, LEAST_DETAIL, ROUNDING_NOISE, beyond_noise
from workers.imaging.angiography.summary import Image, Mask, Summary, grown

# Lengths are in the strip's steps.
LEAST_DEPTH = 3  # a thinner band may be a dark line along the detector's border
SKIRT = 2  # pixels beside a border in which the scanner's filters ring or fade
# By scale: the most noise that is believed, over that at the scale before. White noise gives 1. Detectors,
# noise filters and enlargement correlate pixels over a few steps; what goes on growing past that is texture.
NOISE_GROWTH = {1: 1.0, 2: 10.0, 4: 2.5, 8: 1.5, 16: 1.2}
MARK_SCALES = (1, 2, 4)  # lettering, wires and defects are crisp
# By scale, as NOISE_TAIL in `emptiness`. Single pixels have long tails, and need its 6.5 deviations. Means
# are near to normal, and a band has few, so 4.5 to 5.2 do. A false mark costs only a short stretch.
NOISE_TAILS = {1: 12.5, 2: 9.0, 4: 8.0, 8: 9.5, 16: 9.5}
LINE_TAIL = 9.5
LINE_DEPTH = 16  # across which a line that crosses the band is summed
LINE_NOISE = 2.5  # the most that correlated noise grows in such a sum
LINE_SLANTS = (-1.0, -0.5, 0.0, 0.5, 1.0)  # its directions; a flatter one is sought as a wire
WIRE_WIDTH = 3  # a wire is compared with what lies this far to each side
WIRE_LENGTH = 16  # along which it is summed; a curved one stays on a straight line about this far
WIRE_SLANTS = (-0.4, -0.2, 0.0, 0.2, 0.4)  # depth over length
WIRE_REFERENCE = 128  # the band's own profile is the mean over this length; a longer wire shows as a step
WIRE_TAIL = 9.5  # as NOISE_TAILS
WIRE_HALO = 0.25  # of the profile's slope and bend, which vary with the field beside the band
PLAIN_EXCESS = 1.3  # times the limit: beyond any chance, and so enough to distrust the other blades too
MARK_BORDER = 12  # kept on each side of a mark, through the band's whole depth
MOST_MARKED = 0.35  # of the band's length
SCATTER_DETAIL = 0.08  # of the range along the window; a step shows 0.25 or more
RIM_RIPPLE = 0.005  # of the field's contrast: ringing beside the sharp rim of an image intensifier
HALO = 0.003  # of the field's contrast: what edge enhancement leaves of anatomy, at the coarsest scale only
MOST_GAIN = 2.0  # how much noisier than usual a stretch with more scatter may be
GAIN_WINDOW = 64
STEP_LENGTH = 160  # along which a step parallel to the blade is summed
STEP_COVER = 0.75  # the share of that length that must be examined
SOFT_STEP_WIDTH = 3  # across which it is measured where the band is level
CRISP_STEP_WIDTHS = (1, 2)  # and on the slope of a halo, where only a crisp step or a wire stands out
STEP_NOISE = 0.9  # of one pixel's deviation: the least step that is told from a detector's line pattern
CRISP_STEP = 1.6  # times that, since a peak is the difference of two noisy slopes
OVERSHOOT = 0.1  # of the field's contrast: how far the skirt may ring above the band beside it


@dataclass(frozen=True)
class Band:
    strip: Strip
    examined: Mask  # the samples that lie behind the edge and clear of any border

    @classmethod
    def of(cls, strip: Strip, usable: Mask) -> "Band | None":
        """None if too little of the strip can be examined."""
        examined = np.logical_and.accumulate(strip.holds(usable)[::-1])[::-1]
        examined &= examined.sum(axis=0) >= strip.samples(LEAST_DEPTH)
        if examined.sum() < 4 * FEWEST_SAMPLES * strip.step**2:
            return None
        first = max(0, int(examined.any(axis=1).argmax()) - _skirt_samples(strip))
        return cls(strip[first:], examined[first:])


class Refusal(Enum):
    DOUBT = "the band may hold something"
    ANATOMY = "the band plainly shows anatomy or a device, so its blade leaks"


def empty_samples(run: Summary, band: Band, whole_blocks: Mask, *, contrast: float) -> Mask | Refusal:
    """The samples that hold nothing, if the band holds no more than marks.

    `whole_blocks` are those that lie wholly within what is examined.
    """
    strip, examined = band.strip, band.examined
    brightest = strip.values(run.brightest)
    noise = _noise(brightest, examined, strip.samples(2))
    if noise == 0:  # a drawn shape, since a shadow has noise
        return Refusal.DOUBT
    noise = max(noise, ROUNDING_NOISE)
    crisp = _crisp_excess(run, band, whole_blocks, contrast)
    if not strip.is_curved and _has_dark_mark(run, band, crisp > PLAIN_EXCESS):
        return Refusal.ANATOMY
    skirt = grown(examined, _skirt_samples(strip)) & ~examined & strip.in_image
    beside = _widened(np.where(examined, brightest, -np.inf).max(axis=0), 2 * _skirt_samples(strip))
    marked = (crisp > 1) | (skirt & (brightest > beside + OVERSHOOT * contrast)).any(axis=0)
    clear = _widened(marked.astype(np.float32), strip.samples(MARK_BORDER)) == 0
    clear = _long_stretches(clear, strip.samples(2 * MARK_BORDER))
    if examined[:, clear].sum() < (1 - MOST_MARKED) * examined.sum():
        return Refusal.DOUBT
    # With the marks cut out, their two sides meet. If those differ, the mark was the edge of something.
    rest = Band(strip[:, clear], examined[:, clear])
    findings = _findings(run, rest, whole_blocks, contrast, max(NOISE_GROWTH))
    soft = max((excess.max() for scale, excess in findings if scale not in MARK_SCALES), default=0)
    if soft > PLAIN_EXCESS and clear.all() and not strip.is_curved:
        return Refusal.ANATOMY
    if soft > 1 or _has_step(brightest[:, clear], rest, noise):
        return Refusal.DOUBT
    return np.asarray((examined | skirt) & clear)


def _crisp_excess(run: Summary, band: Band, whole_blocks: Mask, contrast: float) -> Image:
    """For each place along the band, the most by which fine detail passes its limit."""
    places = np.flatnonzero(band.examined.any(axis=0))
    span = slice(places[0], places[-1] + 1)
    most = np.zeros(band.examined.shape[1], np.float32)
    within = Band(band.strip[:, span], band.examined[:, span])
    for _, excess in _findings(run, within, whole_blocks, contrast, max(MARK_SCALES)):
        most[span] = np.maximum(most[span], excess.max(axis=0))
    for image in (run.brightest, run.darkest)[: run.frames]:
        most[span] = np.maximum(most[span], _wire_excess(within.strip.values(image), within).max(axis=0))
    return most


def _wire_excess(values: Image, band: Band) -> Image:
    """Thin lines that run nearly along the band, to which differences along it are blind."""
    strip, examined = band.strip, band.examined
    apart, reach = strip.samples(WIRE_WIDTH), strip.samples(WIRE_LENGTH) // 2
    valid = examined[: -2 * apart] & examined[2 * apart :]
    if valid.sum() < FEWEST_SAMPLES:
        return np.zeros(values.shape, np.float32)
    ridges = (values[apart:-apart] - (values[: -2 * apart] + values[2 * apart :]) / 2) * valid
    total, count = (
        cv2.blur(each, (strip.samples(WIRE_REFERENCE), 1)) for each in (ridges, valid.astype("f4"))
    )
    usual = np.asarray(total / np.maximum(count, 1e-6), np.float32)
    ridges = (ridges - usual) * valid
    smooth = 2 * LEAST_DETAIL + WIRE_HALO * _slope_across(values, examined, 2 * reach)[apart:-apart]
    smooth += WIRE_HALO * np.abs(usual)
    gain = _gain(np.abs(ridges), valid, strip.samples(GAIN_WINDOW))
    excess = np.zeros_like(ridges)
    for slant in WIRE_SLANTS:
        shifts = slant * np.arange(-reach, reach + 1)
        rows = np.arange(-(half := round(abs(slant) * reach) + apart), half + 1)[:, None]
        sizes, weight = _across(ridges, valid, 1, (np.abs(rows - shifts) < apart / 3).astype(np.float32))
        limit = beyond_noise((sizes / gain)[valid], WIRE_TAIL)
        excess = np.maximum(excess, sizes / (limit * gain + weight * smooth))
    return np.asarray(excess * valid, np.float32)


def _has_dark_mark(run: Summary, band: Band, marked: Mask) -> bool:
    """Lettering is bright, and a dead pixel is alone. Any other dark mark is a vessel or a catheter."""
    strip = band.strip
    around = _widened(marked.astype(np.float32), strip.samples(MARK_BORDER)) > 0
    for first, last in np.flatnonzero(np.diff(around, prepend=False, append=False)).reshape(-1, 2):
        part, examined = strip[:, first:last], band.examined[:, first:last]
        high, low = part.values(run.brightest), cv2.medianBlur(part.values(run.darkest), 3)
        above, below = high - np.median(high, axis=1)[:, None], np.median(low, axis=1)[:, None] - low
        if below[examined].max() > above[examined].max():
            return True
    return False


def _skirt_samples(strip: Strip) -> int:
    return 2 * strip.samples(SKIRT) + 1  # the border's own outline is ragged, and moves between frames


def _widened(values: Image, reach: int) -> Image:
    return np.asarray(cv2.dilate(values[None].astype(np.float32), np.ones((1, 2 * reach + 1), np.uint8))[0])


def _long_stretches(clear: Mask, least: int) -> Mask:
    """A short gap between marks may be the space between two words, or the inside of a marker."""
    kernel = np.ones((1, least | 1), np.uint8)
    return np.asarray(cv2.morphologyEx(clear[None].astype(np.uint8), cv2.MORPH_OPEN, kernel)[0] > 0)


def _noise(values: Image, examined: Mask, apart: int) -> float:
    """The deviation, from the mean size of differences with the largest tenth left out."""
    sizes = np.abs(values[:, apart:] - values[:, :-apart])[examined[:, apart:] & examined[:, :-apart]]
    return float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean() / 1.07) if len(sizes) else 0.0


def _findings(
    run: Summary, band: Band, whole_blocks: Mask, contrast: float, coarsest: int
) -> Iterator[tuple[int, Image]]:
    """Edges, lines and spots, by scale. A run's blocks show what is too faint or brief for single pixels."""
    strip = band.strip
    scales = [scale for scale in NOISE_GROWTH if scale <= coarsest]
    for image in (run.brightest, run.darkest)[: run.frames]:
        yield from _excesses(strip.values(image), band.examined, strip, scales, contrast)
    scales = [scale for scale in scales if strip.samples(scale) >= run.block]
    for image in (run.mean, run.high, run.low) if run.frames > 1 else ():
        values, valid = strip.values(image, run.block), strip.holds(whole_blocks, run.block)
        yield from _excesses(values, valid, strip, scales, contrast)


def _excesses(
    values: Image, examined: Mask, strip: Strip, scales: list[int], contrast: float
) -> Iterator[tuple[int, Image]]:
    """At each scale, the detail along the band over the most that noise and scatter would show."""
    least = max(LEAST_DETAIL, RIM_RIPPLE * contrast * strip.is_curved)
    limit, gain = np.inf, None
    # Along a curve, the nearest pixel is up to half a pixel too deep or too shallow.
    jitter = _slope_across(values, examined, strip.samples(max(NOISE_GROWTH))) if strip.is_curved else 0
    for scale in scales:
        side = strip.samples(scale)
        detail, spread, valid = _detail(values, examined, side, to_ends=scale in MARK_SCALES)
        if valid.sum() < FEWEST_SAMPLES:
            return
        detail, smooth = detail * valid, SCATTER_DETAIL * spread + least
        smooth += HALO * contrast if scale == max(NOISE_GROWTH) else 0
        sizes, weight = _across(detail, valid, side, np.ones((side, 1), np.float32))
        if gain is None:
            gain = _gain(sizes, valid, strip.samples(GAIN_WINDOW))
        limit = min(beyond_noise((sizes / gain)[valid], NOISE_TAILS[scale]), NOISE_GROWTH[scale] * limit)
        excess = sizes / (limit * gain + weight * smooth + jitter)
        for line in _lines(strip, scale):
            sizes, weight = _across(detail, valid, side, line)
            most = min(beyond_noise((sizes / gain)[valid], LINE_TAIL), LINE_NOISE * limit)
            excess = np.maximum(excess, sizes / (most * gain + weight * smooth + jitter))
        yield scale, np.asarray(excess * valid, np.float32)


def _lines(strip: Strip, scale: int) -> Iterator[Image]:
    """Kernels one sample wide that cross the band. Only a thin line needs its own direction."""
    depths = np.arange(strip.samples(LINE_DEPTH) | 1) - strip.samples(LINE_DEPTH) // 2
    for slant in LINE_SLANTS if scale in MARK_SCALES[1:] else (0,):
        shifts = np.rint(slant * depths)
        yield (shifts[:, None] == np.arange(shifts.min(), shifts.max() + 1)).astype(np.float32)


def _across(detail: Image, valid: Mask, side: int, kernel: Image) -> tuple[Image, Image]:
    """The size of the mean under a kernel, and the weight that makes white noise the same for any kernel."""
    total, count = (
        cv2.filter2D(each, -1, kernel, borderType=cv2.BORDER_CONSTANT)
        for each in (detail, valid.astype("f4"))
    )
    count = np.maximum(count, 1)
    weight = np.sqrt(side * count)
    return np.asarray(np.abs(total) / count * weight, np.float32), weight


def _slope_across(values: Image, examined: Mask, length: int) -> Image:
    """The change over two rows, averaged along them."""
    valid = (examined[2:] & examined[:-2]).astype(np.float32)
    total, count = (cv2.blur(each, (length, 1)) for each in ((values[2:] - values[:-2]) * valid, valid))
    return np.pad(np.abs(total) / np.maximum(count, 1e-6), ((1, 1), (0, 0)), mode="edge")


def _detail(values: Image, examined: Mask, side: int, *, to_ends: bool) -> tuple[Image, Image, Mask]:
    """The fourth difference between five stretches of a row, their range, and where all are examined.

    `to_ends` mirrors the band at its ends. That makes a slope a bend, which only fine scales can ignore.
    """
    means = cv2.blur(values, (side, 1))
    padded = np.pad(means, ((0, 0), (2 * side, 2 * side)), mode="reflect")
    a, b, c, d, e = (padded[:, n * side : n * side + values.shape[1]] for n in range(5))
    window, beyond = np.ones((1, 5 * side | 1), np.uint8), (int(to_ends),)
    valid = cv2.erode(examined.astype(np.uint8), window, borderType=cv2.BORDER_CONSTANT, borderValue=beyond)
    spread = np.maximum.reduce([a, b, c, d, e]) - np.minimum.reduce([a, b, c, d, e])
    return (a + e - 4 * (b + d)) / 6 + c, spread, valid.astype(np.bool_)


def _gain(sizes: Image, valid: Mask, window: int) -> Image:
    """The noise over the usual. It varies along the band with scatter, and across it with glare."""
    capped = np.minimum(sizes, np.quantile(sizes[valid], 0.9)) * valid
    total, count = (
        cv2.blur(each.sum(axis=0, dtype=np.float32)[None], (window, 1)) for each in (capped, valid)
    )
    along = total / np.maximum(count, 1e-6)
    across = capped.sum(axis=1, keepdims=True) / np.maximum(valid.sum(axis=1, keepdims=True), 1)
    usual = max(float(capped.sum() / valid.sum()), 1e-6)
    return np.asarray(np.clip(along * across / usual**2, 1, MOST_GAIN), np.float32)


def _has_step(values: Image, band: Band, noise: float) -> bool:
    """Whether the level steps up on the way in. That may be the real edge, with dense anatomy inside it.

    Scatter and glare rise too, but ever more steeply, and a halo falls smoothly: their slope has no peak.
    """
    limit = STEP_NOISE * noise + 2 * LEAST_DETAIL
    for width in map(band.strip.samples, CRISP_STEP_WIDTHS):
        rises = _rises(values, band, width)
        if (
            rises[width:-width] - np.maximum(rises[: -2 * width], rises[2 * width :]) > CRISP_STEP * limit
        ).any():
            return True
    rises = np.maximum(_rises(values, band, band.strip.samples(SOFT_STEP_WIDTH)), 0)
    return bool((np.fmax.accumulate(rises) - rises > limit).any())


def _rises(values: Image, band: Band, width: int) -> Image:
    """The rise over `width` rows, averaged along them; NaN where too little is examined."""
    valid = (band.examined[width:] & band.examined[:-width]).astype(np.float32)
    if not valid.size:
        return valid
    window = (min(band.strip.samples(STEP_LENGTH), valid.shape[1]), 1)
    total, share = (
        cv2.blur(each, window, borderType=cv2.BORDER_CONSTANT)
        for each in ((values[width:] - values[:-width]) * valid, valid)
    )
    return np.asarray(total / np.where(share > STEP_COVER, share, np.nan), np.float32)
