"""The safe segmentation: a pixel is background only if it lies behind a blade and its region is empty."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import islice
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.angiography.bands.search import Search
from workers.imaging.angiography.blades import Blades, find_blades
from workers.imaging.angiography.edges import REACH, Points
from workers.imaging.angiography.emptiness import examine, faint_strokes
from workers.imaging.angiography.summary import (
    MOST_SCATTER,
    Mask,
    Summary,
    block_extremes,
    grown,
    shadow_levels,
    summarise,
    to_pixels,
)

SMALLEST_SIDE = 96  # pixels
THRESHOLDS = (0.15, 0.05, 0.35, 0.015)  # rough outlines to try, from the darkest level to the brightest
LEAST_BACKING = 0.5
AMPLE_BACKING = 0.85  # no other outline is tried after a clean one with this much
MOST_PROOFS = 2
LEAST_ROOM = 0.005  # of the image, that must lie well outside an outline for a wide shadow to be sought
MOST_DOUBT = 0.04  # of the shadow
# Of the shadow. Where the scanner's window cuts off the dark end, dense anatomy is as black as the shadow,
# and leaves the same sparse specks above the cut.
MOST_CLIPPED = 0.5
_COMPASS = np.array([turn(np.radians(np.arange(0, 360, 10))) for turn in (np.cos, np.sin)])


class FieldStatus(StrEnum):
    FOUND = "the collimator's shadow holds only noise and scatter"
    TOO_SMALL = "the image is too small to segment"
    NO_EDGE = "no collimator edge with room behind it was found"
    ONE_SIDED = "there is an edge on one side only, which may be anatomy's"
    NARROW = "the background is already flat, or too narrow to examine"
    NOT_DARK = "what lies beyond the edge is too bright or uneven for a collimator's shadow"
    NOT_EMPTY = "what lies beyond the edge shows structure or changes between frames"
    CLIPPED = "the shadow is clipped to black, and so cannot be told from dense anatomy"
    LEAK = "what lies beyond the edge looks like anatomy seen through a blade"


@dataclass(frozen=True)
class Field:
    keep: Mask  # (rows, columns); true for every pixel that must not change
    status: FieldStatus
    fill: int = 0  # the value that stands in for the background: its usual one, so that it looks the same
    clean: bool = False  # whether a shadow was found with nothing doubtful in it

    @property
    def share(self) -> float:
        """The share of the pixels that is background."""
        return 1 - np.count_nonzero(self.keep) / self.keep.size


def find_field(
    frames: Iterable[NDArray[Any]],
    *,
    either_polarity: bool = False,
    declared: Mask | None = None,
) -> Field:
    """Segment a run of grey frames, each (rows, columns), reading them once.

    The shadow is sought among the low values, and with `either_polarity` at the high end too.
    `declared` is the field that the header claims.
    """
    run = summarise(frames)
    if min(run.brightest.shape) < SMALLEST_SIDE:
        return _whole(run, FieldStatus.TOO_SMALL)
    field = _best(run, declared)
    if either_polarity and field.status is not FieldStatus.FOUND:
        # Bits Stored often overstates the range, so the top of the range in use stands for no exposure.
        white = (1 << int(run.brightest.max()).bit_length()) - 1
        other = _best(run.inverted(white), declared)
        if other.status is FieldStatus.FOUND:
            field = Field(other.keep, other.status, white - other.fill)
    return field if declared is None else _with_declared(field, declared)


def _with_declared(field: Field, declared: Mask) -> Field:
    """Keep the declared field too, unless the pixels show that it is not the real one."""
    borne_out = np.count_nonzero(declared & field.keep) >= 0.9 * np.count_nonzero(declared)
    if not borne_out or declared.all():
        return field
    keep = field.keep | declared
    narrow = field.status is FieldStatus.FOUND and keep.all()
    return Field(keep, FieldStatus.NARROW if narrow else field.status, field.fill)


def _agrees(field: Field, declared: Mask | None) -> bool:
    """Whether the header puts the background where the pixels do."""
    return declared is not None and (declared ^ field.keep).sum() < 0.25 * (~field.keep).sum()


def _whole(run: Summary, status: FieldStatus) -> Field:
    return Field(np.ones(run.brightest.shape, np.bool_), status)


def _best(run: Summary, declared: Mask | None) -> Field:
    """The wide shadow, and narrow ones where there is none."""
    blank, blank_value = _blank(run)
    wide = _wide(run, blank, blank_value, declared)
    if wide.status is FieldStatus.LEAK:
        return wide
    search = Search(run, blank, blank_value)
    narrow = search.along_sides(declared, ~wide.keep)
    if narrow.leaks:
        return _whole(run, FieldStatus.LEAK)
    if narrow.unproved is not None:
        wide = replace(wide, keep=wide.keep | narrow.unproved)
        if wide.share < LEAST_ROOM:
            wide = _whole(run, FieldStatus.NOT_EMPTY)
    if narrow.background is None and wide.status not in (FieldStatus.FOUND, FieldStatus.NOT_EMPTY):
        ring = search.around(islice(_outlines(run, blank, room=0), MOST_PROOFS))
        narrow = ring if ring.background is not None or ring.refuted else narrow
    if narrow.background is None:
        unexplained = wide.status in (FieldStatus.NO_EDGE, FieldStatus.NARROW)
        return _whole(run, FieldStatus.NOT_EMPTY) if narrow.refuted and unexplained else wide
    if wide.status is FieldStatus.FOUND:
        return Field(wide.keep & ~narrow.background, FieldStatus.FOUND, wide.fill)
    return Field(~narrow.background, FieldStatus.FOUND, narrow.fill)


def _wide(run: Summary, blank: Mask, blank_value: float, declared: Mask | None) -> Field:
    """Every outline faces the same proof, so trying several finds more background at little risk."""
    tried: list[tuple[Field, Mask]] = []
    for blades, opening in islice(_candidates(run, blank), MOST_PROOFS):
        field = _prove(run, blades, blank, blank_value)
        if field.status is FieldStatus.LEAK:
            return field
        if field.status is FieldStatus.FOUND and not blades.face_two_ways and not _agrees(field, declared):
            field = _whole(run, FieldStatus.ONE_SIDED)
        if field.clean and blades.backing >= AMPLE_BACKING:
            return max([field, *(each for each, _ in tried if each.clean)], key=lambda each: each.share)
        tried.append((field, opening))
    # Once an edge has proved false, another is believed only if it raises no doubt and lies well beyond.
    for refuted in [grown(opening, 2) for field, opening in tried if field.status is FieldStatus.NOT_EMPTY]:
        tried = [(field, opening) for field, opening in tried if field.clean and opening[refuted].all()]
        if not tried:
            return _whole(run, FieldStatus.NOT_EMPTY)
    nothing = _whole(run, FieldStatus.NARROW if blank.any() else FieldStatus.NO_EDGE)
    return max((field for field, _ in tried), key=lambda field: field.share, default=nothing)


def _candidates(run: Summary, blank: Mask) -> Iterator[tuple[Blades, Mask]]:
    """The blades near each outline and the blocks that they leave open, less what repeats."""
    step = max(1, run.block / 4)
    extents: list[Points] = []
    openings: list[Mask] = []
    for outline in _outlines(run, blank, room=LEAST_ROOM):
        extent = (outline @ _COMPASS).max(axis=0)
        if any(np.abs(extent - earlier).max() < REACH / 2 * step for earlier in extents):
            continue
        extents.append(extent)
        blades = find_blades(run.brightest, outline, step=step)
        if blades is None or blades.backing < LEAST_BACKING:
            continue
        opening = blades.field(run.mean.shape, block=run.block)
        if not any(np.count_nonzero(opening ^ earlier) < 0.01 * opening.size for earlier in openings):
            openings.append(opening)
            yield blades, opening


def _blank(run: Summary) -> tuple[Mask, float]:
    """Wide borders that the scanner has already set to one value. They say nothing about the noise."""
    flat = (run.grain == 0) & (run.high == run.low)
    rim = np.ones_like(flat)
    rim[2:-2, 2:-2] = False
    if not (flat & rim).any():
        return np.zeros_like(flat), 0
    values, counts = np.unique(run.mean[flat & rim], return_counts=True)
    value = values[counts.argmax()]
    flat = block_extremes(run.brightest, run.block, np.maximum) == value
    flat &= block_extremes(run.darkest, run.block, np.minimum) == value
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(flat.astype(np.uint8))
    wide = (boxes[:, cv2.CC_STAT_AREA] > flat.size / 200) & np.isin(np.arange(len(boxes)), labels[rim])
    return wide.take(labels) & flat, float(value)


def _outlines(run: Summary, blank: Mask, *, room: float) -> Iterator[Points]:
    """Convex hulls of what is bright, lettering aside, that leave a share of `room` for a shadow."""
    solid = cv2.morphologyEx(run.high, cv2.MORPH_OPEN, np.ones((5, 5), np.uint8))
    exposed = ~grown(blank, 1)
    if not exposed.any():
        return
    darkest, brightest = np.quantile(solid[exposed][::3], [0.005, 0.9])
    for threshold in THRESHOLDS:
        bright = solid > darkest + threshold * (brightest - darkest)
        _, labels, boxes, _ = cv2.connectedComponentsWithStats(bright.astype(np.uint8))
        large = (boxes[:, cv2.CC_STAT_AREA] > bright.size / 400).take(labels) & bright
        if large.mean() < 0.02:
            continue
        contours, _ = cv2.findContours(large.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        hull = cv2.convexHull(np.vstack(contours))[:, 0]
        within = cv2.fillConvexPoly(np.zeros(bright.shape, np.uint8), hull, (1,)).astype(np.bool_)
        if np.count_nonzero(exposed & ~grown(within, 3)) >= room * np.count_nonzero(exposed):
            yield (hull + 0.5) * run.block - 0.5


def _prove(run: Summary, blades: Blades, blank: Mask, blank_value: float) -> Field:
    fringe_pixels = 1.5 * blades.edge.penumbra + run.block
    inside = blades.field(run.mean.shape, block=run.block, margin=run.block / 2)
    exposed = ~grown(blank, 1)
    shadow = ~blades.field(run.mean.shape, block=run.block, margin=fringe_pixels) & exposed
    if not shadow.any() or not inside.any():
        return _whole(run, FieldStatus.NARROW)
    if blank.any() and _clipped_share(run, shadow, blank_value) > MOST_CLIPPED:
        return _whole(run, FieldStatus.CLIPPED)
    levels = shadow_levels(run.mean[shadow], run.mean[inside])
    if levels is None:
        return _whole(run, FieldStatus.NOT_DARK)
    usual = levels.shadow
    findings = examine(run, shadow, ~inside & ~shadow & exposed, contrast=levels.contrast)
    if findings is None:
        return _whole(run, FieldStatus.NARROW)
    if np.count_nonzero(findings.doubts) > MOST_DOUBT * np.count_nonzero(shadow):
        return _whole(run, FieldStatus.NOT_EMPTY)
    if blades.leak(run.darkest, clear_from=blades.edge.penumbra, step=max(1, run.block / 4)):
        return _whole(run, FieldStatus.LEAK)
    lit = shadow & ~grown(findings.marks, 1) & (run.mean > usual + MOST_SCATTER * levels.contrast)
    doubts = _doubtful_points(run, blades, findings.doubts | lit, findings.marks)
    trusted = blades.clear_of(doubts)
    # When much of an edge proves false, the rest of it is no better.
    if len(doubts) and (not trusted.face_two_ways or trusted.directions < 0.6 * blades.directions):
        return _whole(run, FieldStatus.NOT_EMPTY)
    # An edge with no room behind it proves nothing: it may be a dark line along the image's border.
    trusted = trusted.shading(shadow | blank, block=run.block, depth=fringe_pixels + run.block)
    empty = grown(findings.examined, int(fringe_pixels / run.block) + 6) & exposed
    empty &= ~grown(findings.marks | findings.doubts, 4)
    shaded = ~trusted.field(run.brightest.shape)
    background = shaded & to_pixels(empty, run.block, shaded.shape)
    background &= ~to_pixels(faint_strokes(run, shadow, background), run.block, shaded.shape)
    if not background.any():
        return _whole(run, FieldStatus.NOT_EMPTY)
    if not blank.any() or blank_value > usual:
        return Field(~background, FieldStatus.FOUND, round(usual), clean=not len(doubts))
    flat = (run.brightest == blank_value) & (run.darkest == blank_value)
    background |= shaded & flat & to_pixels(~exposed, run.block, shaded.shape)
    return Field(~background, FieldStatus.FOUND, round(blank_value), clean=not len(doubts))


def _clipped_share(run: Summary, shadow: Mask, black: float) -> float:
    """The share of the shadow's blocks in which noise is cut off at the flat border's value."""
    return float((block_extremes(run.brightest, run.block, np.minimum)[shadow] == black).mean())


def _doubtful_points(run: Summary, blades: Blades, doubts: Mask, marks: Mask) -> Points:
    """The doubtful blocks, and pieces of edge beyond the blades that lettering does not explain."""
    strays = blades.strays
    columns, rows = (strays // run.block).astype(np.intp).clip(0, np.array(marks.shape[::-1]) - 1).T
    centres = (np.argwhere(doubts)[:, ::-1] + 0.5) * run.block
    return np.vstack([centres, strays[~grown(marks, 3)[rows, columns]]])
