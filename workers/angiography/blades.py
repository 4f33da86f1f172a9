"""Finding the collimator's blades: straight lines, each backed by a sharp fall into shadow.

A collimated field is convex, so it is the intersection of half-planes; a round edge is many short blades.
Where anatomy hides the edge no blade is found, and its neighbours run on until they meet. So a gap in the
evidence can only make the field larger.
"""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.angiography.summary import Image, Mask

Points = NDArray[np.float64]  # (n, 2), x then y

REACH = 32  # profile steps on each side of the rough outline; a step is a pixel up to 1024 × 1024
FOOT_SLOPE = 0.35  # the penumbra ends where its slope has fallen to this share of its steepest
WIDEST_PENUMBRA = 14  # profile steps from the steepest point to the foot; anything softer is anatomy
MARGIN = 1.8  # profile steps kept beyond the foot
BLURS = (0.8, 2.2)  # profile steps: one for crisp edges, one for soft edges in noise
SPACING = 4  # profile steps between profiles
NEAR = 3  # profile steps within which an edge point backs a blade,
ALIGNED = np.cos(np.radians(4))  # if it also faces the same way


@dataclass(frozen=True)
class Blades:
    """Blade n shades the points p with `normals[n] @ p > offsets[n]`."""

    normals: Points
    offsets: NDArray[np.float64]
    spans: NDArray[np.float64]  # (n, 2): from where to where along the blade its edge was seen
    flares: NDArray[np.float64]  # how far the blade's direction may be out, as a slope
    penumbra: float  # pixels from an edge's steepest point to its foot
    backing: float  # the share of the rough outline, image borders aside, that shows an edge

    @property
    def face_two_ways(self) -> bool:
        """Whether two blades are 60 degrees or more apart."""
        return bool((self.normals @ self.normals.T).min(initial=1) <= 0.5)

    @property
    def directions(self) -> int:
        """How many of 24 points of the compass have a blade."""
        return len(np.unique(np.rint(np.arctan2(*self.normals.T) * 12 / np.pi) % 24))

    def clear_of(self, points: Points) -> Self:
        """The blades that shade none of the points."""
        return self._only((points @ self.normals.T <= self.offsets).all(axis=0))

    def shading(self, region: Mask, *, block: int, depth: float) -> Self:
        """The blades that have some of a region of blocks `depth` pixels behind the edge that was seen."""
        along = np.linspace(*self.spans.T, 9)[..., None] * _turned(self.normals)
        behind = along + (self.offsets + depth)[:, None] * self.normals
        x, y = np.floor((behind + 0.5) / block).astype(np.intp).T + 1
        bordered = np.pad(region, 1)
        hits = bordered[y.clip(0, len(bordered) - 1), x.clip(0, bordered.shape[1] - 1)]
        return self._only(np.asarray(hits.any(axis=1)))

    def _only(self, chosen: Mask) -> Self:
        arrays = {name: getattr(self, name)[chosen] for name in ("normals", "offsets", "spans", "flares")}
        return replace(self, **arrays)

    def field(self, shape: tuple[int, ...], *, block: int = 1, margin: float = 0) -> Mask:
        """What no blade shades, by blocks. Past the ends of its evidence, a blade's shade draws back."""
        far = 1.5 * block * max(shape)
        along = np.repeat(self.spans, 3, axis=1) + np.array([-far, -far, 0, 0, far, far])
        depth = np.tile(self.flares[:, None] * far, 6)
        depth[:, [0, 5]], depth[:, [2, 3]] = far, 0
        depth += self.offsets[:, None] + margin
        corners = depth[..., None] * self.normals[:, None] + along[..., None] * _turned(self.normals)[:, None]
        mask = np.ones(shape, np.uint8)
        for shade in np.rint(16 * ((corners + 0.5) / block - 0.5)).astype(np.int32):
            cv2.fillConvexPoly(mask, shade, (0,), shift=4)
        return mask.view(np.bool_)


@dataclass(frozen=True)
class _Edge:
    """One entry a profile, in order around the outline."""

    middle: Points
    half_width: NDArray[np.float64]
    seen: Mask
    in_view: Mask  # whether there was room for an edge before the image's border


def find_blades(image: Image, outline: Points, *, step: float) -> Blades | None:
    """The blades near a rough convex outline. `step` is the size of a profile step in pixels."""
    points = _spaced(outline, SPACING * step)
    if len(points) < 32:
        return None
    normals = _normals(points, 3)
    profiles = _profiles(image, points, normals, step)
    edges = (_edge(profiles, blur, points, normals, step, image.shape) for blur in BLURS)
    found = [blades for edge in edges if (blades := _blades(edge, step, min(image.shape) / 4))]
    return max(found, key=lambda blades: blades.backing, default=None)


def _blades(edge: _Edge, step: float, shortest: float) -> Blades | None:
    if not edge.seen.any():
        return None
    # The wider the penumbra, the more the anatomy within it shifts each point.
    slack = max(1, float(np.median(edge.half_width[edge.seen])) / (4 * step))
    normals = _normals(edge.middle, round(3 * slack))
    seen = _regular(edge, normals, 1.5 * slack * step)
    if seen.sum() * SPACING * step < shortest:
        return None
    width = _smoothed(edge.half_width[seen])
    # One focal spot blurs all blades alike, so an edge that is much softer than the rest is anatomy.
    alike = width <= 1.5 * np.median(width) + step
    seen[seen.copy()], width = alike, width[alike]
    feet = edge.middle[seen] + normals[seen] * width[:, None]
    hull = cv2.convexHull(feet.astype(np.float32))[:, 0].astype(np.float64)
    outward = _unit(_turned(np.roll(hull, -1, axis=0) - hull))
    offsets = (outward * hull).sum(axis=1)
    depths = offsets - feet @ outward.T
    along = (depths < NEAR * slack * step) & (normals[seen] @ outward.T > ALIGNED)
    # A side that only bridges a gap has no edge running along it, or one that sags, as an organ's does.
    sags = (depths * along).sum(axis=0) / np.maximum(along.sum(axis=0), 1)
    backed = along.sum(axis=0) >= max(3, 0.008 * len(seen))
    backed &= sags <= 0.8 * step + 1.5 * np.median(depths.min(axis=1))
    along, places = along[:, backed], feet @ _turned(outward[backed]).T
    ends = places.min(axis=0, where=along, initial=np.inf), places.max(axis=0, where=along, initial=-np.inf)
    return Blades(
        normals=outward[backed],
        offsets=offsets[backed] + MARGIN * step,
        spans=np.column_stack(ends),
        flares=NEAR * slack / (SPACING * along.sum(axis=0)),
        penumbra=float(np.quantile(width, 0.9)),
        backing=along.any(axis=1).sum() / (edge.in_view | seen).sum(),
    )


def _edge(
    profiles: Image, blur: float, points: Points, normals: Points, step: float, shape: tuple[int, ...]
) -> _Edge:
    """On the profile through each point, the outermost fall that stands clear of the noise."""
    smooth = cv2.GaussianBlur(profiles, (2 * round(2.5 * blur) + 1, 1), blur, borderType=cv2.BORDER_REPLICATE)
    slope = -np.gradient(smooth, axis=1)
    noise = _slope_noise(slope[_within(points + normals * 0.75 * REACH * step, shape)])
    index, rows = np.arange(2 * REACH + 1), np.arange(len(points))
    # Measured against the slope further out, so that the gentle fall of scatter is not taken for an edge.
    beyond = cv2.erode(slope, np.ones((1, WIDEST_PENUMBRA + 1), np.uint8), anchor=(0, 0))
    steepest = slope >= cv2.dilate(slope, np.ones((1, 7), np.uint8))
    peaks = steepest & (slope - np.maximum(beyond, 0) > 5 * noise + 0.1) & (beyond < FOOT_SLOPE * slope)
    peaks &= slope > 0.02 * slope.max(axis=1, keepdims=True)
    peak = np.where(peaks, index, 0).max(axis=1)
    level = FOOT_SLOPE * slope[rows, peak]
    gentle = slope < level[:, None]
    outer = np.where(gentle & (index > peak[:, None]), index, index[-1]).min(axis=1)
    inner = np.where(gentle & (index < peak[:, None]), index, 0).max(axis=1)
    foot = outer - _crossing(slope[rows, outer], slope[rows, outer - 1], level)
    shoulder = inner + _crossing(slope[rows, inner], slope[rows, inner + 1], level)
    middle = points + normals * (((foot + shoulder) / 2 - REACH) * step)[:, None]
    half_width = np.sqrt(np.maximum(((foot - shoulder) / 2) ** 2 - 2 * blur**2, 1))  # less what blur added
    room = _within(middle + normals * ((half_width + 2) * step)[:, None], shape)
    seen = (peak > 0) & (half_width <= WIDEST_PENUMBRA) & room
    return _Edge(middle, half_width * step, seen, _within(points + normals * 12 * step, shape))


def _slope_noise(slopes: Image) -> float:
    """The deviation in the shadow, from profiles far enough apart to share no pixel."""
    outer = slopes[:, REACH + REACH // 4 : -REACH // 4]
    return float(np.median(np.abs(outer[4:] - outer[:-4]))) * 1.05 if len(outer) > 4 else 0.0


def _profiles(image: Image, points: Points, normals: Points, step: float) -> Image:
    """The image along each normal, averaged over a few neighbouring lines."""
    depths = np.arange(-REACH, REACH + 1) * step
    total = np.zeros((len(points), len(depths)), np.float32)
    x, y = ((points[:, [n]] + normals[:, [n]] * depths).astype(np.float32) for n in (0, 1))
    aside = (normals * step).astype(np.float32)
    for shift in range(-4, 5, 2):
        shifted = x - shift * aside[:, [1]], y + shift * aside[:, [0]]
        total += cv2.remap(image, *shifted, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return total / np.float32(5)


def _regular(edge: _Edge, normals: Points, tolerance: float) -> Mask:
    """The edge points that line up with their neighbours, as those of metal do and those of noise do not."""
    lined_up = edge.seen.copy()
    for shift in (-3, -2, -1, 1, 2, 3):
        away = ((np.roll(edge.middle, shift, axis=0) - edge.middle) * normals).sum(axis=1)
        lined_up &= np.roll(edge.seen, shift) & (np.abs(away) < tolerance)
    return lined_up


def _crossing(below: Image, above: Image, level: Image) -> NDArray[np.float64]:
    return np.asarray(np.clip((level - below) / np.maximum(above - below, 1e-6), 0, 1), np.float64)


def _smoothed(values: NDArray[np.float64]) -> NDArray[np.float64]:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 7, mode="edge"), 15)
    return np.asarray(np.median(windows, axis=1))


def _spaced(outline: Points, spacing: float) -> Points:
    closed = np.vstack([outline, outline[:1]])
    travelled = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(closed, axis=0).T))])
    stops = np.arange(0, travelled[-1], spacing)
    return np.column_stack([np.interp(stops, travelled, closed[:, n]) for n in (0, 1)])


def _normals(points: Points, span: int) -> Points:
    """Outward, for points in the order in which OpenCV gives a convex hull."""
    return _unit(_turned(np.roll(points, -span, axis=0) - np.roll(points, span, axis=0)))


def _turned(vectors: Points) -> Points:
    return np.column_stack([vectors[:, 1], -vectors[:, 0]])


def _unit(vectors: Points) -> Points:
    return np.asarray(vectors / np.maximum(np.hypot(*vectors.T), 1e-9)[:, None])


def _within(points: Points, shape: tuple[int, ...]) -> Mask:
    return np.asarray(((points >= 0) & (points <= [shape[1] - 1, shape[0] - 1])).all(axis=1))
