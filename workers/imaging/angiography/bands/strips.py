"""Finding a narrow shadow, and unrolling it so that the blade's edge runs along the rows of an array."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import cv2
import numpy as np
from numpy.typing import NDArray

from workers import logs
from workers.imaging.angiography.curves import Circle
from workers.imaging.angiography.edges import WIDEST_PENUMBRA, Points, spaced, within
from workers.imaging.angiography.summary import Image, Mask

Depths = NDArray[np.float64]

# Lengths are in steps: a step is a pixel up to 768 × 768, and grows with the image.
SEGMENT = 16  # steps along the edge that are averaged into one profile, which cuts the noise to a quarter
DEEPEST_BAND = 0.16  # of the image's side; a deeper shadow has room for the search in `emptiness`
RING_REACH = 0.06  # of the image's side, inside and outside the rough circle
EDGE_RISE = 0.25  # of a profile's range: above scatter, and below an edge with dark anatomy behind it
LEAST_RISE = 12  # deviations of a profile's noise
FOOT_SLOPE = 0.2  # of the steepest slope; a Gaussian penumbra passes 4% of the beam there
TOLERANCE = 2.0  # steps by which the anatomy within the penumbra shifts a foot
MARGIN = 1.0  # steps kept beyond the outermost foot
SIDE_BACKING = 0.6  # the share of a side that must show the edge; corners and dense anatomy hide the rest
RING_BACKING = 0.35  # the same for a circle, which often leaves the image on all four sides
ROUNDNESS = 0.015  # of the radius: how far an image intensifier's distortion moves the edge off a circle
LEAST_RING = 0.005  # of the image; a thinner ring saves too little to be worth a new UID
FEWEST_POINTS = 50  # a hundredth of the side apart, to tell a circle from a corner
HARMONICS = 4  # that describe this distortion
RING_PITCH = 0.7  # pixels between samples; under 1 / √2, a grid at any angle meets every pixel


@dataclass(frozen=True)
class Strip:
    """Positions in the image, as (depth, length). Row 0 is the outermost."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    in_image: Mask
    step: float  # in samples

    @classmethod
    def at(cls, x: NDArray[Any], y: NDArray[Any], shape: tuple[int, ...], step: float) -> Self:
        columns, rows = np.broadcast_arrays(np.rint(x).astype(np.intp), np.rint(y).astype(np.intp))
        in_image = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        return cls(rows.clip(0, shape[0] - 1), columns.clip(0, shape[1] - 1), in_image, step)

    def __getitem__(self, part: Any) -> Self:
        return replace(self, rows=self.rows[part], columns=self.columns[part], in_image=self.in_image[part])

    def values(self, image: Image, block: int = 1) -> Image:
        return image[self.rows // block, self.columns // block]

    def holds(self, mask: Mask, block: int = 1) -> Mask:
        return mask[self.rows // block, self.columns // block] & self.in_image

    @property
    def is_curved(self) -> bool:
        return bool(np.ptp(self.rows[-1]) and np.ptp(self.columns[-1]))

    def samples(self, steps: float) -> int:
        return max(1, round(steps * self.step))


def side_bands(image: Image, usable: Mask, *, step: float) -> Iterator[Strip]:
    """For each side along which a straight edge runs, all from the image's border to the edge's foot."""
    height, width = image.shape
    for upright, length, extent in ((False, width, height), (True, height, width)):
        depth, along = np.arange(round(DEEPEST_BAND * extent))[:, None], np.arange(length)[None]
        for across in (depth, extent - 1 - depth):
            x, y = (across, along) if upright else (along, across)
            strip = Strip.at(x, y, image.shape, step)
            feet = _feet(strip.values(image), strip.holds(usable), strip.samples(SEGMENT), step)
            line = np.vander(np.linspace(-1, 1, len(feet)), 2)
            edge, backed = _fitted(feet, line, step)
            if backed.mean() >= SIDE_BACKING and edge.min() >= 1:
                yield strip[: int(edge.min())]


def ring_arcs(image: Image, usable: Mask, outline: Points, *, step: float) -> list[Strip]:
    """If a rough outline is round, what lies outside each arc along which a sharp edge follows it."""
    circle = _rough_circle(outline, usable)
    if circle is None:
        return []
    reach = round(RING_REACH * max(image.shape))
    segments = round(2 * np.pi * circle.radius / (SEGMENT * step))
    each = SEGMENT // 2  # profiles two steps apart are enough to average

    def unrolled(radii: Depths, angles: Depths, pitch: float) -> Strip:
        x, y = circle.centre[0] + radii * np.cos(angles), circle.centre[1] + radii * np.sin(angles)
        return Strip.at(x, y, image.shape, step / pitch)

    outermost = circle.radius + reach
    coarse = unrolled(outermost - np.arange(2 * reach)[:, None], _angles(segments * each), 1)
    feet = _feet(coarse.values(image), coarse.holds(usable), each, step)
    middles = _angles(segments)
    edge, backed = _fitted(feet, _harmonics(middles), step)
    backed &= np.abs(edge - reach) < ROUNDNESS * circle.radius + WIDEST_PENUMBRA * step
    if backed.mean() < RING_BACKING:
        return []
    arcs = []
    for first, last in _runs(backed):
        start, end = 2 * np.pi * first / segments, 2 * np.pi * last / segments
        angles = np.arange(start, end, RING_PITCH / (outermost + reach / 2))
        inner = outermost - np.interp(angles, middles, edge, period=2 * np.pi)
        arcs.append(unrolled(inner + np.arange(0.5, reach, RING_PITCH)[::-1, None], angles, RING_PITCH))
    return arcs


def _rough_circle(outline: Points, usable: Mask) -> Circle | None:
    """The circle through the part of the outline that is not the image's border, if most lies on one."""
    shape, spacing = usable.shape, max(usable.shape) / 100
    points = spaced(outline, spacing)
    points = points[within(points - spacing, (shape[0] - 2 * spacing, shape[1] - 2 * spacing))]
    inside = cv2.fillConvexPoly(np.zeros(shape, np.uint8), np.rint(outline).astype(np.int32), (1,))
    if len(points) < FEWEST_POINTS or (usable & (inside == 0)).mean() < LEAST_RING:
        return None
    from skimage.measure import CircleModel, ransac  # slow to load

    with logs.without_warnings():  # of points that lie on one line
        model, on_it = ransac(points, CircleModel, 3, ROUNDNESS * max(shape) / 2, max_trials=30, rng=0)
    if not model or on_it.mean() < 0.5 or not min(shape) / 4 < model.radius < max(shape):
        return None
    return Circle(points[on_it], model.center, float(model.radius))


def _angles(count: int) -> Depths:
    return (np.arange(count) + 0.5) * (2 * np.pi / count)


def _harmonics(angles: Depths) -> Depths:
    turns = angles[:, None] * np.arange(1, HARMONICS + 1)
    return np.column_stack([np.ones_like(angles), np.cos(turns), np.sin(turns)])


def _runs(backed: Mask) -> list[tuple[int, int]]:
    """The stretches of a closed curve that show the edge, across gaps of one segment."""
    backed = backed | (np.roll(backed, 1) & np.roll(backed, -1))
    origin = int(backed.argmin())
    ends = np.flatnonzero(np.diff(np.roll(backed, -origin), prepend=False, append=False)) + origin
    return [(first, last) for first, last in ends.reshape(-1, 2).tolist() if last - first >= 4]


def _feet(values: Image, usable: Mask, segment: int, step: float) -> Depths:
    """For each segment, the depth at which the first strong, sharp rise begins; NaN if there is none."""
    count = values.shape[1] // segment
    shape = (len(values), count, segment)
    weights = usable[:, : count * segment].reshape(shape)
    filled = weights.sum(axis=2)
    means = (values[:, : count * segment].reshape(shape) * weights).sum(axis=2) / np.maximum(filled, 1)
    feet = np.full(count, np.nan)
    for index in range(count):
        depths = np.flatnonzero(2 * filled[:, index] >= segment)
        if len(depths) > SEGMENT and depths[-1] - depths[0] < len(depths):
            feet[index] = depths[0] + _foot(means[depths, index], step)
    return feet


def _foot(profile: Depths, step: float) -> float:
    smooth = cv2.GaussianBlur(profile[None], (0, 0), 0.6 * step, borderType=cv2.BORDER_REPLICATE)[0]
    risen = smooth - np.minimum.accumulate(smooth)
    noise = np.median(np.abs(np.diff(profile, 2))) / 1.65  # of white noise, in deviations
    if risen.max() <= LEAST_RISE * noise:
        return np.nan
    crossing, widest = int((risen > EDGE_RISE * risen.max()).argmax()), round(WIDEST_PENUMBRA * step)
    slope = np.diff(smooth)
    level = FOOT_SLOPE * slope[max(0, crossing - widest // 2) : crossing + widest // 2].max()
    gentle = np.flatnonzero(slope[: crossing - 1] < level)
    if not len(gentle) or crossing - gentle[-1] > widest:
        return np.nan
    last = gentle[-1]
    return float(last + 1 + np.clip((level - slope[last]) / max(slope[last + 1] - slope[last], 1e-6), 0, 1))


def _fitted(feet: Depths, terms: Depths, step: float) -> tuple[Depths, Mask]:
    """The curve through most of the feet, moved out past the outermost, and the feet that lie on it."""
    seen = ~np.isnan(feet)
    if seen.sum() < 3 * terms.shape[1]:
        return feet, np.zeros_like(seen)
    curve = np.full(len(feet), np.median(feet[seen]))
    for slack in (3, 2, 1):
        backed = np.abs(feet - curve) < slack * TOLERANCE * step
        curve = curve + terms @ np.linalg.lstsq(terms[backed], (feet - curve)[backed], rcond=0.02)[0]
    offsets = feet - curve
    # A foot far outside the curve is lettering or more field, and either shows when the band is examined.
    near = offsets[np.abs(offsets) < 3 * TOLERANCE * step]
    if len(near) < 3:
        return feet, np.zeros_like(seen)
    outermost = np.median(np.lib.stride_tricks.sliding_window_view(near, 3), axis=1).min()
    return curve + outermost - MARGIN * step + 1, np.abs(offsets) < TOLERANCE * step
