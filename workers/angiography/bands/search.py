"""Which narrow shadows are believed: those that are dark, empty, and borne out by others or by the header."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from workers.angiography.bands.proof import SKIRT, Band, empty_samples
from workers.angiography.bands.strips import Strip, ring_arcs, side_bands
from workers.angiography.darkness import shadow_levels
from workers.angiography.edges import Points
from workers.angiography.emptiness import changes_over_time
from workers.angiography.leakage import leaks
from workers.angiography.summary import Mask, Summary, block_extremes, grown, parts_with, to_pixels

STEP_SIDE = 768  # pixels; in a larger image, all lengths grow in proportion
BESIDE = 8  # the field within this fraction of the image's side lies beside a band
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
        """`known` is the background found so far. A side that it reaches is not judged again."""
        strips = side_bands(self._run.brightest, self._usable, step=self._step)
        proved, refuted = self._proved(strip for strip in strips if not _reaches(known, strip))
        if len(proved) == 1 and not known.any():
            outside = declared is not None and (~declared[proved[0]]).mean() >= DECLARED_SHARE
            proved = proved if outside else []
        return self._joined(proved, refuted)

    def around(self, outlines: Iterable[Points]) -> NarrowShadow:
        for outline in outlines:
            if arcs := ring_arcs(self._run.brightest, self._usable, outline, step=self._step):
                return self._joined(*self._proved(arcs))
        return NarrowShadow()

    def _joined(self, proved: list[Mask], refuted: int) -> NarrowShadow:
        if len(proved) <= refuted:  # blades are of one metal, so if half let something through, all may
            return NarrowShadow(refuted=refuted > 0)
        background, run = np.logical_or.reduce(proved), self._run
        usual = float(np.median(run.brightest[background] + run.darkest[background])) / 2
        if self._flat_value is not None:
            alike = self._flat_value + LOOKS_FLAT * (np.quantile(self._middle, 0.75) - self._flat_value)
            if self._flat_value <= usual < alike:
                level = cv2.medianBlur((run.brightest + run.darkest) / 2, 5)
                return NarrowShadow(background & (level < alike), round(self._flat_value))
            background &= run.brightest != self._flat_value
        return NarrowShadow(background, round(usual))

    def _proved(self, strips: Iterable[Strip]) -> tuple[list[Mask], int]:
        """The empty pixels of each band that passes, and the count of those that do not."""
        bands = list(filter(None, (Band.of(strip, self._usable) for strip in strips)))
        if any(map(self._leaks, bands)):
            return [], len(bands)
        results = [self._empty_pixels(band) for band in bands]
        proved = [pixels for pixels in results if pixels is not None]
        return proved, len(results) - len(proved)

    def _leaks(self, band: Band) -> bool:
        if band.strip.is_curved:  # an image intensifier's rim, whose glare is as fine as a leak
            return False
        points = np.stack([band.strip.columns, band.strip.rows], axis=-1).astype(np.float64)
        depth = float(np.median(band.examined.sum(axis=0))) - 1
        ends, outward = points[-1, [0, -1]], points[-2, 0] - points[-1, 0]
        return leaks(self._run.darkest, ends, outward, behind=(depth / 3, depth), step=self._step)

    def _empty_pixels(self, band: Band) -> Mask | None:
        run, strip = self._run, band.strip
        behind = (strip.values(run.brightest) + strip.values(run.darkest))[band.examined] / 2
        blocks = self._blocks(self._pixels(strip, band.examined))
        touched = np.zeros_like(blocks)
        touched[strip.rows[-1] // run.block, strip.columns[-1] // run.block] = True
        # Scatter follows the field beside the band, which may be much brighter than its middle.
        beside = run.mean[grown(touched, max(blocks.shape) // BESIDE) & ~touched]
        levels = shadow_levels(behind, self._middle) or shadow_levels(behind, beside)
        if levels is None:
            return None
        empty = empty_samples(run, band, blocks, contrast=levels.contrast)
        if empty is None:
            return None
        pixels = self._pixels(strip, empty)
        if run.frames > 1 and changes_over_time(run, blocks & self._blocks(pixels)):
            return None
        return pixels

    def _blocks(self, pixels: Mask) -> Mask:
        """The blocks that lie wholly among the pixels."""
        return block_extremes(pixels, self._run.block, np.minimum) > 0

    def _pixels(self, strip: Strip, samples: Mask) -> Mask:
        pixels = np.zeros(self._usable.shape, np.bool_)
        pixels[strip.rows[samples], strip.columns[samples]] = True
        return pixels


def _reaches(known: Mask, strip: Strip) -> bool:
    length = strip.rows.shape[1]
    return bool(strip[:, length // 3 : -length // 3].holds(known).any())
