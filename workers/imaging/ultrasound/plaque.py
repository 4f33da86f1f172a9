"""Follow a plaque's outline through a loop, as in section 4.2 of Panayides et al. (2009)."""

from collections.abc import Iterable, Iterator, Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import Mask, coloured_pixels
from workers.imaging.ultrasound.despeckle import lsmv, noise_level
from workers.imaging.ultrasound.shapes import filled, grown, pieces
from workers.imaging.ultrasound.snake import Contour, edge_strength, resampled, settle
from workers.imaging.ultrasound.survey import grey

Picture = NDArray[np.uint8]

PADDING = 8
_REACH = 24  # the most that tissue is taken to move between two frames
_CONTEXT = 12  # tissue around the plaque that is matched with it
_BELIEVED, _STILL_ALIKE = 0.5, 0.8  # normalised cross-correlations
_LEAST_FLOW = 0.03
_LEAST_WALL = 0.1


def outlines_from_flow(box: Mask, first: Picture, loop_flow: Mask) -> list[Contour]:
    """What the colour flow leaves free of a box; nothing if the box has no flow.

    The first frame's flow is used unless it is mostly absent there, as between two beats.
    """
    flow = loop_flow & box
    if first.ndim == 3 and (now := coloured_pixels(first) & box).sum() >= 0.6 * flow.sum():
        flow = now
    if flow.sum() < _LEAST_FLOW * box.sum():
        return []
    free = box & grown(~grown(flow, 2), 2)
    return [_outline(wall) for wall in pieces(free, area=_LEAST_WALL * box.sum())]


def track(pictures: Iterable[Picture], starts: Sequence[Contour]) -> Iterator[list[Contour]]:
    """Each frame's outlines. Every snake begins where it ended in the frame before, moved with the tissue."""
    trackers: list[_Tracker] = []
    noise = 0.0
    for picture in pictures:
        luma = grey(picture)
        noise = noise or noise_level(luma, np.ones(luma.shape, bool))
        smooth = lsmv(luma, noise)
        edges = edge_strength(smooth)
        if picture.ndim == 3:
            flow = coloured_pixels(picture)
            smooth[flow] = 0
            edges = np.maximum(edge_strength(smooth), edge_strength(flow * np.uint8(100)))
        trackers = trackers or [_Tracker(start, smooth, edges) for start in starts]
        yield [tracker.follow(smooth, edges) for tracker in trackers]


def extent(pictures: Iterable[Picture], starts: Sequence[Contour], shape: tuple[int, int]) -> Mask:
    """Everywhere that the plaques go, padded, so that one map serves the whole loop."""
    covered = np.zeros(shape, bool)
    for outlines in track(pictures, starts):
        for outline in outlines:
            covered |= filled(outline, shape)
    return grown(covered, PADDING)


class _Tracker:
    """The snake's anchor keeps the first frame's shape, and moves with a patch of the tissue around it.

    The patch is renewed only when it has grown unlike the picture, since every renewal adds drift.
    """

    def __init__(self, start: Contour, picture: Picture, edges: NDArray[np.float32]) -> None:
        self._limit = np.array(picture.shape[::-1]) - 1
        start = resampled(np.clip(start, 0, self._limit))
        self._contour = self._anchor = settle(start, edges, start)
        self._patch = self._around(picture, 0)

    def follow(self, picture: Picture, edges: NDArray[np.float32]) -> Contour:
        scores = cv2.matchTemplate(self._around(picture, _REACH), self._patch, cv2.TM_CCOEFF_NORMED)
        _, likeness, _, place = cv2.minMaxLoc(scores)
        believed = likeness >= _BELIEVED and self._patch.min() < self._patch.max()
        shift = np.array(place) - _REACH if believed else np.zeros(2)
        self._anchor = self._anchor + shift.clip(-self._anchor.min(0), self._limit - self._anchor.max(0))
        self._contour = settle(self._contour + shift, edges, self._anchor)
        if likeness < _STILL_ALIKE:
            self._patch = self._around(picture, 0)
        return self._contour

    def _around(self, picture: Picture, reach: int) -> Picture:
        (left, top), (right, bottom) = self._anchor.min(0).astype(int), self._anchor.max(0).astype(int)
        margin = _CONTEXT + reach
        return np.pad(picture, margin, mode="edge")[top : bottom + 2 * margin, left : right + 2 * margin]


def _outline(piece: Mask) -> Contour:
    borders, _ = cv2.findContours(piece.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    return np.asarray(borders[0], float).reshape(-1, 2)
