"""The greedy snake of Williams and Shah (1992). A contour is closed, and its points are rows of (x, y)."""

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

Contour = NDArray[np.float64]

_SPACING = 5
_POINTS = (12, 240)
_ITERATIONS = 22
_CONTINUITY, _CURVATURE, _IMAGE = 1.0, 1.0, 1.2  # α, β and γ
_TETHER = 0.012  # external energy for each squared pixel of distance from the anchor
_WEAKEST_EDGE = 1.5  # grey levels a pixel; fainter slopes are not stretched into edges
_CORNER = 0.25
# The point itself comes first, so that it wins a tie.
_MOVES = np.array(sorted(np.ndindex(5, 5), key=lambda move: np.hypot(move[0] - 2, move[1] - 2))) - 2


def resampled(corners: ArrayLike) -> Contour:
    """Evenly spaced points along a polygon, in an even number."""
    ring = np.asarray(corners, float).reshape(-1, 2)
    ring = np.vstack([ring, ring[:1]])
    along = np.append(0, np.hypot(*np.diff(ring, axis=0).T).cumsum())
    count = 2 * int(np.clip(along[-1] / _SPACING, *_POINTS) // 2)
    places = np.linspace(0, along[-1], count, endpoint=False)
    return np.stack([np.interp(places, along, axis) for axis in ring.T], 1)


def edge_strength(picture: NDArray[np.uint8]) -> NDArray[np.float32]:
    """The gradient's magnitude, in grey levels a pixel. scikit-image's filters take 5 times as long."""
    smooth = cv2.GaussianBlur(picture.astype(np.float32), (0, 0), 1.5)
    slopes = (cv2.Sobel(smooth, -1, x, 1 - x, scale=1 / 8) for x in (1, 0))
    return np.asarray(cv2.magnitude(*slopes), np.float32)


def settle(contour: Contour, edges: NDArray[np.float32], anchor: Contour) -> Contour:
    """Move each point to the place of least energy around it, until hardly any moves.

    Every other point moves at once, as such points do not depend on each other. The tether to `anchor`
    keeps the contour from shrinking or sliding away where the picture has no edge.
    """
    limit = np.array(edges.shape[::-1]) - 1
    points = np.rint(contour).clip(0, limit).astype(int)
    stiffness = np.full(len(points), _CURVATURE)
    for _ in range(_ITERATIONS):
        before = points.copy()
        for half in (np.s_[0::2], np.s_[1::2]):
            places = (points[half, None] + _MOVES).clip(0, limit)
            energy = _internal(points, half, places, stiffness) + _IMAGE * _attraction(edges, places)
            energy += _TETHER * _squared(places - anchor[half, None])
            points[half] = places[np.arange(len(places)), energy.argmin(1)]
        stiffness[_corners(points, edges)] = 0
        if np.mean((points != before).any(1)) < 0.05:
            break
    return points.astype(float)


def _internal(
    points: NDArray[np.int_], half: slice, places: NDArray[np.int_], stiffness: NDArray[np.float64]
) -> NDArray[np.float64]:
    previous, following = np.roll(points, 1, 0), np.roll(points, -1, 0)
    spacing = np.sqrt(_squared(points - previous)).mean()
    continuity = np.abs(spacing - np.sqrt(_squared(places - previous[half, None])))
    curvature = _squared(previous[half, None] - 2 * places + following[half, None])
    return _CONTINUITY * _normalised(continuity) + stiffness[half, None] * _normalised(curvature)


def _attraction(edges: NDArray[np.float32], places: NDArray[np.int_]) -> NDArray[np.float64]:
    """From 0 at the weakest edge of each neighbourhood to −1 at its strongest."""
    strength = edges[places[..., 1], places[..., 0]]
    weakest = strength.min(1, keepdims=True)
    return np.asarray(
        (weakest - strength) / np.maximum(strength.max(1, keepdims=True) - weakest, _WEAKEST_EDGE)
    )


def _corners(points: NDArray[np.int_], edges: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Peaks of curvature that lie on a strong edge."""
    sides = points - np.roll(points, 1, 0)
    directions = sides / np.maximum(np.sqrt(_squared(sides)), 1)[:, None]
    turn = _squared(np.roll(directions, -1, 0) - directions)
    peak = (turn > np.roll(turn, 1)) & (turn > np.roll(turn, -1)) & (turn > _CORNER)
    return np.asarray(peak & (edges[points[:, 1], points[:, 0]] > 0.5 * edges.max()))


def _squared(vectors: NDArray[np.int_] | Contour) -> NDArray[np.float64]:
    return np.asarray(vectors[..., 0] ** 2 + vectors[..., 1] ** 2, float)


def _normalised(energy: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(energy / np.maximum(energy.max(1, keepdims=True), 1e-9))
