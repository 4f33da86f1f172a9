"""The collimator's blades: the lines and circles along which the edge runs.

A collimated field is convex, so it is the intersection of half-planes; a circle is many short blades.
Anatomy's edges are seldom so regular, and where anatomy hides the edge a blade's shade draws back. So a
gap in the evidence can only make the field larger.
"""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.angiography.curves import OUTSIDE, Circle, Line, fit_curves
from workers.imaging.angiography.edges import SPACING, Edge, Points, find_edges, turned
from workers.imaging.angiography.leakage import leaks
from workers.imaging.angiography.summary import Image, Mask

MARGIN = 1.7  # profile steps kept beyond the outermost foot
TANGENTS = 180  # to a circle
WIDEST_GAP = np.radians(50)  # how far a circle is followed past its evidence,
GAP_FLARE = 0.015  # and how fast its shade draws back meanwhile
LEAST_GAIN = 0.004  # the share of the image that a curve alone must shade to be worth its risk,
ODD_GAIN = 0.025  # and the share if no usual collimator has such a curve


@dataclass(frozen=True)
class Blades:
    """Blade n shades the points p with `normals[n] @ p > offsets[n]`."""

    normals: Points
    offsets: NDArray[np.float64]
    spans: NDArray[np.float64]  # (n, 2): from where to where along the blade its edge was seen
    flares: NDArray[np.float64]  # how far the blade's direction may be out, as a slope
    edge: Edge
    backing: float  # the share of the rough outline, image borders aside, that shows these blades

    @property
    def face_two_ways(self) -> bool:
        """Whether two blades are 60 degrees or more apart."""
        return bool((self.normals @ self.normals.T).min(initial=1) <= 0.5)

    @property
    def directions(self) -> int:
        """How many of 24 points of the compass have a blade."""
        return len(np.unique(np.rint(np.arctan2(*self.normals.T) * 12 / np.pi) % 24))

    @property
    def strays(self) -> Points:
        """Edge points that lie in the shade."""
        beyond = self.edge.feet @ self.normals.T - self.offsets
        return self.edge.feet[(beyond > self.edge.tolerance).any(axis=1)]

    def leak(self, image: Image, *, clear_from: float, step: float) -> bool:
        """Whether any straight blade lets anatomy through, judged from `clear_from` pixels behind it."""
        ends = (
            self.offsets[:, None, None] * self.normals[:, None]
            + self.spans[..., None] * turned(self.normals)[:, None]
        )
        return any(
            leaks(image, each, normal, behind=(clear_from, np.inf), step=step)
            for each, normal in zip(ends, self.normals, strict=True)
        )

    def clear_of(self, points: Points) -> Self:
        """The blades that shade none of the points."""
        return self._only(np.asarray((points @ self.normals.T <= self.offsets).all(axis=0)))

    def shading(self, region: Mask, *, block: int, depth: float) -> Self:
        """The blades that have some of a region of blocks `depth` pixels behind the edge that was seen."""
        along = np.linspace(self.spans[:, 0], self.spans[:, 1], 9)[..., None] * turned(self.normals)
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
        corners = depth[..., None] * self.normals[:, None] + along[..., None] * turned(self.normals)[:, None]
        mask = np.ones(shape, np.uint8)
        for shade in np.rint(16 * ((corners + 0.5) / block - 0.5)).astype(np.int32):
            cv2.fillConvexPoly(mask, shade, (0,), shift=4)
        return mask.view(np.bool_)


def find_blades(image: Image, outline: Points, *, step: float) -> Blades | None:
    """The blades near a rough convex outline. `step` is the size of a profile step in pixels."""
    best = None
    for edge in find_edges(image, outline, step=step):
        blades = _blades(edge, step, image.shape)
        if blades and (best is None or blades.backing > best.backing):
            best = blades
        if best and best.backing > 0.9:
            break
    return best


def _blades(edge: Edge, step: float, shape: tuple[int, ...]) -> Blades | None:
    size = min(shape)
    curves = fit_curves(edge, fewest=max(12, round(size / (14 * SPACING * step))), size=max(shape))
    backed = sum(len(curve.feet) for curve in curves)
    if backed * SPACING * step < size / 4:
        return None
    rows = [_tangents(c) if isinstance(c, Circle) else _straight(c, edge.tolerance) for c in curves]
    table = np.vstack(_without_slivers(rows, shape))
    offsets = table[:, 2] + MARGIN * step
    # Processing can leave the edge ragged. A lone foot just behind a blade moves it, and does not refute it.
    behind = (edge.feet @ table[:, :2].T - offsets) / edge.tolerance
    offsets += np.where((behind > 1) & (behind < OUTSIDE), behind, 0).max(axis=0) * edge.tolerance
    return Blades(table[:, :2], offsets, table[:, 3:5], table[:, 5], edge, backed / edge.sought)


def _straight(line: Line, tolerance: float) -> NDArray[np.float64]:
    """One row: a blade's normal, offset, span and flare."""
    along = line.feet @ turned(line.normal[None])[0]
    return np.array([[*line.normal, line.offset, along.min(), along.max(), 3 * tolerance / np.ptp(along)]])


def _tangents(circle: Circle) -> NDArray[np.float64]:
    angles = np.linspace(0, 2 * np.pi, TANGENTS, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    seen = circle.feet - circle.centre
    gaps = np.arccos((normals @ (seen.T / np.hypot(*seen.T))).max(axis=1).clip(-1, 1))
    offsets = normals @ circle.centre + circle.radius * (1 + GAP_FLARE * gaps)
    spans = (turned(normals) @ circle.centre)[:, None] + np.array([-1, 1]) * circle.radius * np.pi / TANGENTS
    rows = np.column_stack([normals, offsets, spans, np.full(TANGENTS, 2 * GAP_FLARE)])
    covered = 2 * np.pi * np.mean(gaps <= 2 * np.pi / TANGENTS)  # a short arc says little of its circle
    return np.asarray(rows[gaps <= min(WIDEST_GAP, covered / 3)])


def _without_slivers(curves: list[NDArray[np.float64]], shape: tuple[int, ...]) -> list[NDArray[np.float64]]:
    """A curve that only clips a corner or an arc gains little, and is the likeliest to be anatomy's."""
    grid = np.stack(np.meshgrid(*(np.linspace(0, side, 64) for side in shape[::-1])), axis=-1).reshape(-1, 2)
    shades = np.array([(rows[::3, :2] @ grid.T > rows[::3, 2:3]).any(axis=0) for rows in curves])
    kept = np.ones(len(curves), np.bool_)
    for index in reversed(range(1, len(curves))):  # the weakest first
        alone = shades[index] & (shades[kept].sum(axis=0) == 1)
        if _is_odd(index, curves):
            kept[index] = alone.mean() >= ODD_GAIN
        else:
            kept[index] = alone.mean() >= LEAST_GAIN or 2 * alone.sum() > shades[index].sum()
    return [rows for rows, keep in zip(curves, kept, strict=True) if keep]


def _is_odd(index: int, curves: list[NDArray[np.float64]]) -> bool:
    """Whether a curve cuts into a round field other than as one of two parallel blades."""
    if len(curves[index]) > 1:
        return any(len(rows) > 1 for rows in curves[:index])
    facing = (len(rows) == 1 and rows[0, :2] @ curves[index][0, :2] < -0.99 for rows in curves)
    return any(len(rows) > 1 for rows in curves) and not any(facing)
