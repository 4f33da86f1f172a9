"""Lines and circles that run along the edge points and have none of them outside.

scikit-image's LineModelND and CircleModel take twice as long to fit, and loading them takes as long as
segmenting five runs.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from workers.imaging.angiography.edges import Edge, Points, turned, unit
from workers.imaging.angiography.summary import Mask

Distances = NDArray[np.float64]

MOST_CURVES = 16
RADII = (0.1, 0.9)  # of the image's longer side
OUTSIDE = 3  # tolerances beyond which a point speaks against a curve; nearer ones push it outward
AGAINST = 2  # the points along a curve that one outside it cancels


@dataclass(frozen=True)
class Line:
    feet: Points
    normal: NDArray[np.float64]  # outward
    offset: float

    @classmethod
    def fitted(cls, feet: Points, outward: Points) -> Self:
        middle = feet.mean(axis=0)
        x, y = (feet - middle).T
        angle = np.arctan2(2 * x @ y, x @ x - y @ y) / 2
        normal = np.array([np.sin(angle), -np.cos(angle)])
        normal *= np.copysign(1, outward.sum(axis=0) @ normal)
        return cls(feet, normal, float(middle @ normal))

    def beyond(self, points: Points) -> Distances:
        return points @ self.normal - self.offset

    def pushed(self, distance: float) -> Self:
        return replace(self, offset=self.offset + distance)


@dataclass(frozen=True)
class Circle:
    feet: Points
    centre: NDArray[np.float64]
    radius: float

    @classmethod
    def fitted(cls, feet: Points, _outward: Points) -> Self:
        terms = np.column_stack([2 * feet, np.ones(len(feet))])
        centre = np.linalg.lstsq(terms, np.square(feet).sum(axis=1))[0][:2]
        return cls(feet, np.asarray(centre, np.float64), float(np.hypot(*(feet - centre).T).mean()))

    def beyond(self, points: Points) -> Distances:
        return np.asarray(np.hypot(*(points - self.centre).T) - self.radius)

    def pushed(self, distance: float) -> Self:
        return replace(self, radius=self.radius + distance)


def fit_curves(edge: Edge, *, fewest: int, size: int) -> list[Line | Circle]:
    """The best supported first, each with `fewest` points of its own and pushed out to cover them."""
    chords, arcs = _chords(edge), _arcs(edge.feet, size)
    guesses = np.vstack([chords, arcs]) / np.float32(edge.tolerance)
    along = (np.abs(guesses) < 1).astype(np.float32)
    # A circle has more freedom to follow anatomy, so it needs more points.
    handicap = AGAINST * (guesses > OUTSIDE).sum(axis=1) + fewest * (np.arange(len(guesses)) >= len(chords))
    free = np.ones(len(edge.feet), np.bool_)
    curves: list[Line | Circle] = []
    for _ in range(MOST_CURVES):
        scores = along @ free.astype(np.float32) - handicap
        best = int(scores.argmax())
        if scores[best] < fewest:
            break
        chosen = free & (along[best] > 0)
        curve = _refined(Line if best < len(chords) else Circle, edge, chosen, free)
        distances = curve.beyond(edge.feet) / edge.tolerance
        near = free & (np.abs(distances) < OUTSIDE)
        free &= ~(near | chosen)
        likely = isinstance(curve, Line) or RADII[0] < curve.radius / size < RADII[1]
        if likely and near.any() and len(curve.feet) - AGAINST * (distances > OUTSIDE).sum() >= fewest:
            curves.append(curve.pushed(_outermost(distances[near]) * edge.tolerance))
    return curves


def _refined(kind: type[Line] | type[Circle], edge: Edge, chosen: Mask, free: Mask) -> Line | Circle:
    for _ in range(3):
        curve = kind.fitted(edge.feet[chosen], edge.outward[chosen])
        chosen = free & (np.abs(curve.beyond(edge.feet)) < 1.5 * edge.tolerance)
        if chosen.sum() < 3:
            break
    return curve


def _outermost(distances: Distances) -> float:
    """The largest, once lone points are set aside."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(distances, 2), 5)
    return float(np.median(windows, axis=1).max())


def _spread(feet: Points, starts: int, strides: list[int], points: int) -> list[Points]:
    """Sets of points at even strides around the edge, from which to guess curves."""
    first = np.arange(0, len(feet), 1 + len(feet) // starts)[:, None]
    return [feet[(first + n * np.array(strides)).ravel() % len(feet)] for n in range(points)]


def _chords(edge: Edge) -> NDArray[np.float32]:
    """For each guessed line, how far beyond it each point lies."""
    one, other = _spread(edge.feet, 64, [10, 25, 70], 2)
    normals = unit(turned(other - one))
    distances = normals @ edge.feet.T - (normals * one).sum(axis=1, keepdims=True)
    return np.asarray(distances[normals.any(axis=1)], np.float32)


def _arcs(feet: Points, size: int) -> NDArray[np.float32]:
    one, two, three = _spread(feet, 24, [len(feet) // parts for parts in (3, 5, 9, 18)], 3)
    u, v = two - one, three - one
    area = 2 * (u * turned(v)).sum(axis=1, keepdims=True)
    lengths = [np.square(side).sum(axis=1, keepdims=True) for side in (u, v)]
    to_centre = (turned(v) * lengths[0] - turned(u) * lengths[1]) / np.where(area == 0, np.inf, area)
    radii = np.hypot(*to_centre.T)
    likely = (radii > RADII[0] * size) & (radii < RADII[1] * size)
    x, y = (feet.T[:, None] - (one + to_centre)[likely].T[..., None]).astype(np.float32)
    return np.asarray(np.sqrt(x * x + y * y) - radii[likely, None], np.float32)
