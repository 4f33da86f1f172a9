"""The published segmentation, with no safeguard: the baseline that `field.py` is measured against.

It follows "Diagnostically lossless coding of X-ray angiography images based on background suppression":
anisotropic diffusion, the mean frame, symmetric ray casting, an alpha shape, a mask. It takes for granted
that the image holds a field that is symmetric about its centre, and cuts anatomy where that is untrue.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

PAPER_SIZE = 1024  # the side of the images on which the parameters were trained


@dataclass(frozen=True)
class RayCasting:
    """The paper's parameters. Lengths are in pixels of a 1024 × 1024 image."""

    w1: int = 10
    w2: int = 50
    t: float = 0.7
    alpha: float = -0.01
    step_degrees: float = 2.0


def paper_field(frames: Iterable[NDArray[Any]], parameters: RayCasting | None = None) -> NDArray[np.bool_]:
    """True inside the field of a run of grey frames, each (rows, columns)."""
    parameters = parameters or RayCasting()
    mean = _mean(diffuse(frame) for frame in frames)
    scale = max(mean.shape) / PAPER_SIZE
    radius = scale / -parameters.alpha if parameters.alpha else np.inf
    return alpha_shape(boundary_points(mean, parameters), mean.shape, radius=radius)


def diffuse(frame: NDArray[Any], *, iterations: int = 10) -> NDArray[np.float32]:
    """Perona-Malik diffusion, whose edge threshold is the 90th percentile of the gradient."""
    image = frame.astype(np.float32)
    threshold = np.float32(
        max(np.percentile(np.abs(np.diff(image[::4], axis=1, prepend=image[::4, :1])), 90), 1)
    )
    for _ in range(iterations):
        down, right = np.diff(image, axis=0), np.diff(image, axis=1)
        for flow in (down, right):
            flow /= 5 + 5 * np.square(flow / threshold)  # a time step of 1/5 is stable
        image[:-1] += down
        image[1:] -= down
        image[:, :-1] += right
        image[:, 1:] -= right
    return image


def boundary_points(mean: NDArray[np.float32], parameters: RayCasting) -> NDArray[np.int32]:
    """One (x, y) point on each ray from the centre."""
    scale = max(mean.shape) / PAPER_SIZE
    w1, w2 = max(2, round(parameters.w1 * scale)), max(1, round(parameters.w2 * scale))
    points = []
    for angle in np.radians(np.arange(0, 180, parameters.step_degrees)):
        rays = [_ray(mean.shape, angle), _ray(mean.shape, angle + np.pi)]
        changes = [_intensity_change(mean[ray[:, 1], ray[:, 0]], w1) for ray in rays]
        strong = int(changes[1].max() > changes[0].max())
        weak = 1 - strong
        found = int(np.flatnonzero(changes[strong] >= parameters.t * changes[strong].max())[-1])
        start = min(max(0, found - w2 // 2), len(rays[weak]) - 1)
        mirrored = start + int(changes[weak][start : max(found + w2 // 2, start) + 1].argmax())
        points += [rays[strong][found], rays[weak][mirrored]]
    return np.array(points, np.int32)


def alpha_shape(points: NDArray[np.int32], shape: tuple[int, ...], *, radius: float) -> NDArray[np.bool_]:
    """The inside of the outermost contour that a disc of this radius traces around the points.

    Where the disc slips through a gap and eats most of the inside, it is the convex hull.
    """
    mask = np.zeros(shape, np.uint8)
    try:
        mesh = spatial.Delaunay(points)
    except spatial.QhullError:  # the points lie on one line and enclose nothing
        return np.ones(shape, np.bool_)
    for triangle in points[mesh.simplices[_beyond_reach(mesh, radius)]]:
        cv2.fillConvexPoly(mask, triangle, (1,))
    hull = cv2.convexHull(points)
    if np.count_nonzero(mask) < cv2.contourArea(hull) / 2:
        cv2.fillConvexPoly(mask, hull, (1,))
    return mask.astype(np.bool_)


def _beyond_reach(mesh: Any, radius: float) -> NDArray[np.bool_]:
    """The triangles that are left once the disc has eaten all that it can reach from outside."""
    kept = np.ones(len(mesh.simplices), np.bool_)
    open_edges = [(int(triangle), int(corner)) for triangle, corner in np.argwhere(mesh.neighbors < 0)]
    while open_edges:
        triangle, corner = open_edges.pop()
        apex, left, right = mesh.points[np.roll(mesh.simplices[triangle], -corner)]
        if kept[triangle] and _disc_enters(left - apex, right - apex, radius):
            kept[triangle] = False
            for neighbour in mesh.neighbors[triangle]:
                if neighbour >= 0:
                    open_edges.append((neighbour, list(mesh.neighbors[neighbour]).index(triangle)))
    return kept


def _disc_enters(left: NDArray[np.float64], right: NDArray[np.float64], radius: float) -> bool:
    """Whether the disc passes through the side that faces the apex, or touches the apex first."""
    side = np.linalg.norm(left - right)
    sine = abs(left[0] * right[1] - left[1] * right[0]) / (np.linalg.norm(left) * np.linalg.norm(right))
    return bool(side > 2 * radius or (left @ right < 0 and side / (2 * max(sine, 1e-12)) > radius))


def _mean(frames: Iterable[NDArray[np.float32]]) -> NDArray[np.float32]:
    total, count = np.zeros((), np.float64), 0
    for frame in frames:
        total, count = total + frame, count + 1
    return (total / count).astype(np.float32)


def _ray(shape: tuple[int, ...], angle: float) -> NDArray[np.int32]:
    """The nearest (x, y) pixel at each unit step from the centre to the border."""
    size = np.array([shape[1], shape[0]])
    steps = np.arange(int(np.hypot(*size) / 2) + 1)[:, None] * [np.cos(angle), np.sin(angle)]
    pixels = np.rint((size - 1) / 2 + steps).astype(np.int32)
    inside: NDArray[np.int32] = pixels[((pixels >= 0) & (pixels < size)).all(axis=1)]
    return inside


def _intensity_change(profile: NDArray[np.float32], window: int) -> NDArray[np.float32]:
    highest, lowest = ndimage.maximum_filter1d(profile, window), ndimage.minimum_filter1d(profile, window)
    return np.asarray(highest - lowest, np.float32)
