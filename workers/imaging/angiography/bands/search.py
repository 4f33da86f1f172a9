"""Which narrow shadows are believed: those that are dark, empty, and borne out by others or by the header."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from workers.imaging.angiography.bands.proof import SKIRT, Band, Refusal, empty_samples
from workers.imaging.angiography.bands.strips import Strip, ring_arcs, side_bands
from workers.imaging.angiography.edges import WIDEST_PENUMBRA, Points
from workers.imaging.angiography.emptiness import changes_over_time
from workers.imaging.angiography.leakage import leaks
from workers.imaging.angiography.summary import (
    Mask,
    Summary,
    block_extremes,
    grown,
    parts_with,
    shadow_levels,
    to_pixels,
)

STEP_SIDE = 768  # pixels; in a larger image, all lengths grow in proportion
BESIDE = 8  # the field within this fraction of the image's side lies beside a band
# Steps. Of a band no deeper, the search for a wide shadow sees a few rows of blocks, which hide a vessel.
SHALLOW = 40
DECLARED_SHARE = 0.9  # of a lone band, that the header must put outside the field
# Beside a border that is already flat, a band takes its value only where the two look alike: where they
# differ by less than this share of the field's height above the border. Brighter glare is kept.
LOOKS_FLAT = 0.18


@dataclass(frozen=True)
class NarrowShadow:
    """`background` has one value a pixel, and is None if no band is believed."""

    background: Mask | None = None
    fill: int = 0
    refuted: bool = False  # whether a band showed structure
    leaks: bool = False  # whether that was plainly anatomy
    unproved: Mask | None = None  # what must be kept, whatever the search for a wide shadow found there


class Search:
    """`blank` marks the blocks that the scanner has set to `blank_value`."""

    def __init__(self, run: Summary, blank: Mask, blank_value: float) -> None:
        self._run = run
        self._flat_value = blank_value if blank.any() else None
        height, width = run.mean.shape
        self._middle = run.mean[height // 5 : -height // 5, width // 5 : -width // 5].ravel()
        shape = run.brightest.shape
        self._step = max(1, max(shape) / STEP_SIDE)
        border = np.ones(shape, np.bool_)
        skirt = round(SKIRT * self._step)
        border[skirt:-skirt, skirt:-skirt] = False
        if blank.any():
            flat = parts_with(run.darkest == blank_value, to_pixels(blank, run.block, shape))
            border |= grown(flat, skirt)
        self._usable = ~border

    def along_sides(self, declared: Mask | None, known: Mask) -> NarrowShadow:
        """`known` is the background found so far. A side on which it is deep is not judged again."""
        strips = side_bands(self._run.brightest, self._usable, step=self._step)
        bands = self._bands(filter(None, (_left_to_judge(strip, known) for strip in strips)))
        results = self._results(bands)
        proved = [each for each in results if not isinstance(each, Refusal)]
        if len(results) == len(proved) == 1 and not known.any():
            outside = declared is not None and (~declared[proved[0]]).mean() >= DECLARED_SHARE
            results = results if outside else []
        found = self._joined(results)
        if not results or not known.any():
            return found
        believed = results if found.background is not None else [Refusal.DOUBT] * len(results)
        unproved = np.logical_or.reduce(list(map(self._unproved, bands, believed)))
        return replace(found, unproved=unproved)

    def around(self, outlines: Iterable[Points]) -> NarrowShadow:
        for outline in outlines:
            if arcs := ring_arcs(self._run.brightest, self._usable, outline, step=self._step):
                return self._joined(self._results(self._bands(arcs)))
        return NarrowShadow()

    def _joined(self, results: list[Mask | Refusal]) -> NarrowShadow:
        proved = [each for each in results if not isinstance(each, Refusal)]
        leaky = any(each is Refusal.ANATOMY for each in results)
        # Blades are of one metal, so if half of them may let something through, all may.
        if leaky or 2 * len(proved) <= len(results):
            return NarrowShadow(refuted=bool(results), leaks=leaky)
        background, run = np.logical_or.reduce(proved), self._run
        usual = float(np.median(run.brightest[background] + run.darkest[background])) / 2
        if self._flat_value is not None:
            alike = self._flat_value + LOOKS_FLAT * (np.quantile(self._middle, 0.75) - self._flat_value)
            if self._flat_value <= usual < alike:
                level = cv2.medianBlur((run.brightest + run.darkest) / 2, 5)
                return NarrowShadow(background & (level < alike), round(self._flat_value))
            background &= run.brightest != self._flat_value
        return NarrowShadow(background, round(usual))

    def _bands(self, strips: Iterable[Strip]) -> list[Band]:
        return [band for strip in strips if (band := Band.of(strip, self._usable))]

    def _results(self, bands: list[Band]) -> list[Mask | Refusal]:
        """For each band, its empty pixels or why it has none."""
        return [Refusal.ANATOMY if self._leaks(band) else self._empty_pixels(band) for band in bands]

    def _unproved(self, band: Band, result: Mask | Refusal) -> Mask:
        """The stretches of a band that were examined and not found empty, with their penumbra."""
        doubted = band.examined.any(axis=0)
        if not isinstance(result, Refusal):
            doubted = doubted & ~band.strip.holds(result).any(axis=0)
        pixels = self._pixels(band.strip, band.strip.in_image & doubted)
        return grown(pixels, round(WIDEST_PENUMBRA * self._step)) if doubted.any() else pixels

    def _leaks(self, band: Band) -> bool:
        if band.strip.is_curved:  # an image intensifier's rim, whose glare is as fine as a leak
            return False
        points = np.stack([band.strip.columns, band.strip.rows], axis=-1).astype(np.float64)
        depth = float(np.median(band.examined.sum(axis=0))) - 1
        ends, outward = points[-1, [0, -1]], points[-2, 0] - points[-1, 0]
        return leaks(self._run.darkest, ends, outward, behind=(depth / 3, depth), step=self._step)

    def _empty_pixels(self, band: Band) -> Mask | Refusal:
        run, strip = self._run, band.strip
        behind = (strip.values(run.brightest) + strip.values(run.darkest))[band.examined] / 2
        blocks = self._blocks(self._pixels(strip, band.examined))
        touched = np.zeros_like(blocks)
        touched[strip.rows[-1] // run.block, strip.columns[-1] // run.block] = True
        # Scatter follows the field beside the band, which may be much brighter than its middle.
        beside = run.mean[grown(touched, max(blocks.shape) // BESIDE) & ~touched]
        levels = shadow_levels(behind, self._middle) or shadow_levels(behind, beside)
        if levels is None:
            return Refusal.DOUBT
        empty = empty_samples(run, band, blocks, contrast=levels.contrast)
        if isinstance(empty, Refusal):
            return empty
        pixels = self._pixels(strip, empty)
        if run.frames > 1 and changes_over_time(run, blocks & self._blocks(pixels)):
            return Refusal.DOUBT
        return pixels

    def _blocks(self, pixels: Mask) -> Mask:
        """The blocks that lie wholly among the pixels."""
        return block_extremes(pixels, self._run.block, np.minimum) > 0

    def _pixels(self, strip: Strip, samples: Mask) -> Mask:
        pixels = np.zeros(self._usable.shape, np.bool_)
        pixels[strip.rows[samples], strip.columns[samples]] = True
        return pixels


def _left_to_judge(strip: Strip, known: Mask) -> Strip | None:
    """Where a shallow side is known already, only its part beside the field: the corners are deep."""
    depth, length = strip.rows.shape
    if not strip[:, length // 3 : -length // 3].holds(known).any():
        return strip
    if not 1 < depth <= strip.samples(SHALLOW):
        return None
    reach = strip.samples(WIDEST_PENUMBRA)
    x, y = (each[-1] + reach * (each[-1] - each[-2]) for each in (strip.columns, strip.rows))
    beside = np.flatnonzero(~Strip.at(x, y, known.shape, strip.step).holds(known))
    if len(beside) <= 2 * reach:
        return None
    return strip[:, beside[0] + reach * (beside[0] > 0) : beside[-1] + 1 - reach * (beside[-1] < length - 1)]
