"""The parts of a scanner's screen: the scan area, traces and lettering."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound import texture
from workers.imaging.ultrasound.blocks import BLOCK, Mask, split, spread
from workers.imaging.ultrasound.shapes import grown, hull, opened, pieces, union, without_specks
from workers.imaging.ultrasound.survey import Survey
from workers.imaging.ultrasound.tiers import TierMap

_MOVING = 0.5  # mean deviation over time, in grey levels
_STROKE_STEP = 48  # between neighbouring pixels; a beam is too wide to draw many such edges
_INK = 24  # how far a stroke stands out from its ground
_SMALLEST_PANEL = 0.01  # of the picture
_SHORTEST_TRACE = 0.12  # of the picture's width

Box = tuple[slice, slice]


@dataclass(frozen=True)
class Layout:
    """What the instance says of its own screen. Scanners get this wrong, so it only ever adds."""

    tissue: tuple[Box, ...] = ()
    sweeps: tuple[Box, ...] = ()
    """M-mode and spectral Doppler."""
    waveforms: tuple[Box, ...] = ()


@dataclass(frozen=True)
class Scene:
    """All masks have the frame's shape."""

    survey: Survey
    layout: Layout = field(default_factory=Layout)

    @property
    def tiers(self) -> TierMap:
        """Where no scan area is found, everything is in the top tier."""
        top = self.scan | self._boxes(self.layout.sweeps) if self.scan.any() else ~self.scan
        changing = self._pixels(self._moving) | self.survey.flow
        found = TierMap.of(top, middle=self.traces | changing, lettering=self.lettering)
        return replace(found, lively=changing)

    @cached_property
    def scan(self) -> Mask:
        """The convex hull of all tissue, which takes in black chambers and lumens."""
        declared = split(self._boxes(self.layout.tissue)).all(-1)
        frozen = opened(self._frozen, 5)
        solid = opened(self._live & self._moving, 3) | frozen
        large = pieces(solid | self._live & declared, area=_SMALLEST_PANEL * solid.size)
        panels = hull(union(large, solid.shape) | solid & declared)
        for _ in range(3):  # a sector's tip and ragged edge are too thin to be solid
            frozen |= grown(frozen & panels, 2) & self._frozen
            panels |= grown(panels, 2) & (self._moving & self._textured | frozen)
        stirring = split(self.survey.deviation).max(-1) > 4 * _MOVING
        rim = grown(hull(panels), 1) & stirring | grown(panels & frozen, 1)
        area = self._pixels(hull(panels) | rim)
        for box in self.layout.tissue:
            if not area[box].any():
                area[box] = True
        return area

    @property
    def tissue(self) -> Mask:
        """The scan area to the pixel: without the blank screen that its hull takes in, or any trace."""
        scanned = (self.survey.brightest > self.survey.darkest) | self._pixels(self._frozen)
        return np.asarray(self.scan & scanned & ~self.traces)

    @cached_property
    def traces(self) -> Mask:
        """Declared waveforms and sweeps, and long thin curves outside the scan area."""
        thin = _ink(self.survey.brightest) | _ink(self.survey.darkest) | self.survey.ever_coloured
        curves = pieces(thin & ~self.scan, width=_SHORTEST_TRACE * self._shape[1])
        wavy = [curve for curve in curves if _is_curve(curve)]
        return grown(union(wavy, self._shape), 2) | self._boxes(self.layout.waveforms + self.layout.sweeps)

    @cached_property
    def lettering(self) -> NDArray[np.uint8]:
        """The contrast of text, scales and symbols, light or dark, on them and just around; elsewhere 0."""
        picture = self.survey.brightest
        drawn = grown(_ink(picture) | _ink(255 - picture) | self.survey.always_coloured, 1) & ~self.scan
        # The window is wide, so that JPEG's ripple around bold text does not pass for faint text.
        contrast = cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, np.ones((19, 19), np.uint8))
        return np.asarray(np.maximum(contrast, 1) * (drawn | grown(self.overlay, 1)), np.uint8)

    @cached_property
    def overlay(self) -> Mask:
        """Sharp strokes that stand still, also where they lie over tissue."""
        darkest, deviation = self.survey.darkest, self.survey.deviation
        still = deviation <= np.clip(0.35 * cv2.blur(deviation, (15, 15)), 1, 4)  # JPEG makes them shimmer
        return without_specks(_ink(darkest) & (_steps(darkest) >= _INK) & still, 3)

    @cached_property
    def _moving(self) -> Mask:
        return np.asarray(split(self.survey.deviation).mean(-1) > _MOVING)

    @cached_property
    def _textured(self) -> Mask:
        return texture.classify(self.survey.brightest)

    @cached_property
    def _live(self) -> Mask:
        """Tissue and flow change in most frames; the ground that a cursor sweeps does so only in few."""
        candidates = self._textured | split(self.survey.flow).any(-1)
        changing = split(self.survey.changing).mean(-1)
        typical = changing[candidates & self._moving]
        return np.asarray(
            candidates & (changing >= 0.3 * np.percentile(typical, 75) if typical.size else False)
        )

    @cached_property
    def _frozen(self) -> Mask:
        """Tissue that stands still, as in one half of a dual view. Unlike text it has no blank ground."""
        blocks = split(self.survey.brightest)
        blank = (blocks <= blocks.min(-1, keepdims=True) + np.int16(6)).mean(-1) > 0.3
        sharp = split(_steps(self.survey.brightest)).max(-1) >= _STROKE_STEP
        return np.asarray(self._textured & ~self._moving & ~(sharp & blank))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.survey.deviation.shape

    def _pixels(self, blocks: Mask) -> Mask:
        return spread(blocks, self._shape, BLOCK)

    def _boxes(self, boxes: tuple[Box, ...]) -> Mask:
        mask = np.zeros(self._shape, bool)
        for box in boxes:
            mask[box] = True
        return mask


def bright_strokes(luma: NDArray[np.uint8]) -> Mask:
    """What one frame alone shows to be drawn, not scanned: thin, nearly white, and steep."""
    return np.asarray((luma >= 192) & (_steps(luma) >= 2 * _STROKE_STEP) & _ink(luma, 3 * _INK))


def _steps(luma: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """How much brighter each pixel is than the darkest of its four neighbours."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    return np.asarray(cv2.subtract(luma, cv2.erode(luma, cross)))


def _ink(luma: NDArray[np.uint8], contrast: int = _INK) -> Mask:
    return np.asarray(cv2.morphologyEx(luma, cv2.MORPH_TOPHAT, np.ones((7, 7), np.uint8)) >= contrast)


def _is_curve(piece: Mask) -> bool:
    """A trace is a few pixels thick in most columns, unlike letters or a frame, and bends, unlike a rule."""
    columns = piece[:, piece.any(0)]
    tops, bottoms = columns.argmax(0), len(columns) - columns[::-1].argmax(0)
    ruled = columns.mean(1).max() > 0.98
    return bool(np.median(bottoms - tops) <= 6 and np.ptp(tops + bottoms) >= 8 and not ruled)
