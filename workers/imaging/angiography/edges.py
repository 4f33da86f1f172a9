"""Points at which the image falls sharply into shadow, sought along profiles across a rough outline."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.angiography.summary import Image, Mask

Points = NDArray[np.float64]  # (n, 2), x then y

REACH = 32  # profile steps on each side of the rough outline; a step is a pixel up to 1024 × 1024
FOOT_SLOPE = 0.35  # the penumbra ends where its slope has fallen to this share of its steepest
WIDEST_PENUMBRA = 14  # profile steps from the steepest point to the foot; anything softer is anatomy
BLURS = (0.8, 2.2)  # profile steps: one for crisp edges, one for soft edges in noise
SPACING = 4  # profile steps between profiles
FEWEST_POINTS = 16


@dataclass(frozen=True)
class Edge:
    """In order around the outline."""

    feet: Points  # where the penumbra ends
    outward: Points
    penumbra: float  # pixels from an edge's steepest point to its foot
    tolerance: float  # pixels by which anatomy within the penumbra and noise may shift a foot
    sought: int  # the profiles that had room for an edge before the image's border


@dataclass(frozen=True)
class _Falls:
    """One entry a profile."""

    middle: Points
    half_width: NDArray[np.float64]
    seen: Mask


def find_edges(image: Image, outline: Points, *, step: float) -> Iterator[Edge]:
    """The edge near a rough convex outline, as each blur shows it. `step` is a profile step in pixels."""
    points = spaced(outline, SPACING * step)
    normals = _normals(points, 3)
    in_view = within(points + normals * 8 * step, image.shape)
    points, normals = points[in_view], normals[in_view]
    if len(points) < FEWEST_POINTS:
        return
    profiles = _profiles(image, points, normals, step)
    for blur in BLURS:
        falls = _falls(profiles, blur, points, normals, step, image.shape)
        if falls.seen.sum() < FEWEST_POINTS:
            continue
        width = np.zeros(len(points))
        width[falls.seen] = _smoothed(falls.half_width[falls.seen])
        usual = float(np.median(width[falls.seen]))
        tolerance = max(step, 0.35 * usual)
        feet = falls.middle + normals * falls.half_width[:, None]
        # One focal spot blurs all blades alike, so an edge that is much softer than the rest is anatomy.
        good = _regular(feet, falls.seen, normals, 2 * tolerance) & (width <= 1.5 * usual + step)
        if good.sum() >= FEWEST_POINTS:
            penumbra = float(np.quantile(width[good], 0.9))
            yield Edge(feet[good], normals[good], penumbra, tolerance, len(points))


def _falls(
    profiles: Image, blur: float, points: Points, normals: Points, step: float, shape: tuple[int, ...]
) -> _Falls:
    """On the profile through each point, the outermost fall that stands clear of the noise."""
    smooth = cv2.GaussianBlur(profiles, (2 * round(2.5 * blur) + 1, 1), blur, borderType=cv2.BORDER_REPLICATE)
    slope = -np.gradient(smooth, axis=1)
    noise = _slope_noise(slope[within(points + normals * 0.75 * REACH * step, shape)])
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
    room = within(middle + normals * ((half_width + 2) * step)[:, None], shape)
    seen = (peak > 0) & (half_width <= WIDEST_PENUMBRA) & room
    return _Falls(middle, half_width * step, seen)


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


def _regular(feet: Points, seen: Mask, normals: Points, tolerance: float) -> Mask:
    """The points that line up with their neighbours, as those of metal do and those of noise do not."""
    lined_up = np.zeros(len(feet), np.intp)
    for shift in (-3, -2, -1, 1, 2, 3):
        away = ((np.roll(feet, shift, axis=0) - feet) * normals).sum(axis=1)
        lined_up += np.roll(seen, shift) & (np.abs(away) < tolerance + 0.3 * abs(shift))
    return seen & (lined_up >= 5)


def _crossing(below: Image, above: Image, level: Image) -> NDArray[np.float64]:
    return np.asarray(np.clip((level - below) / np.maximum(above - below, 1e-6), 0, 1), np.float64)


def _smoothed(values: NDArray[np.float64]) -> NDArray[np.float64]:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 7, mode="edge"), 15)
    return np.asarray(np.median(windows, axis=1))


def spaced(outline: Points, spacing: float) -> Points:
    closed = np.vstack([outline, outline[:1]])
    travelled = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(closed, axis=0).T))])
    stops = np.arange(0, travelled[-1], spacing)
    return np.column_stack([np.interp(stops, travelled, closed[:, n]) for n in (0, 1)])


def _normals(points: Points, span: int) -> Points:
    """Outward, for points in the order in which OpenCV gives a convex hull."""
    return unit(turned(np.roll(points, -span, axis=0) - np.roll(points, span, axis=0)))


def turned(vectors: Points) -> Points:
    return np.column_stack([vectors[:, 1], -vectors[:, 0]])


def unit(vectors: Points) -> Points:
    return np.asarray(vectors / np.maximum(np.hypot(*vectors.T), 1e-9)[:, None])


def within(points: Points, shape: tuple[float, ...]) -> Mask:
    return np.asarray(((points >= 0) & (points <= [shape[1] - 1, shape[0] - 1])).all(axis=1))
