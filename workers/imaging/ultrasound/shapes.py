"""Plane geometry on masks.

On OpenCV: scikit-image takes 3 to 4 times as long to label, to drop specks and for a hull, 57 times to
dilate, and over 1,000 times to fill a polygon.
"""

from collections.abc import Iterable, Iterator

import cv2
import numpy as np
from numpy.typing import ArrayLike

from workers.imaging.ultrasound.blocks import Mask


def grown(mask: Mask, pixels: int) -> Mask:
    return np.asarray(cv2.dilate(mask.view(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)), bool)


def opened(mask: Mask, side: int) -> Mask:
    """What squares of this odd side can cover without leaving the mask or the picture."""
    square = np.ones((side, side), np.uint8)
    return grown(np.asarray(cv2.erode(mask.view(np.uint8), square, borderValue=0), bool), side // 2)


def pieces(mask: Mask, *, area: float = 0, width: float = 0) -> Iterator[Mask]:
    """The connected pieces of at least this area and width, the largest first."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    areas, widths = stats[1:, cv2.CC_STAT_AREA], stats[1:, cv2.CC_STAT_WIDTH]
    for index in np.argsort(-areas, kind="stable"):
        if areas[index] >= area and widths[index] >= width:
            yield labels == index + 1


def without_specks(mask: Mask, area: int) -> Mask:
    _, labels, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    return np.asarray(mask & (stats[:, cv2.CC_STAT_AREA] >= area).take(np.asarray(labels, np.int32)))


def union(masks: Iterable[Mask], shape: tuple[int, ...]) -> Mask:
    whole = np.zeros(shape, bool)
    for mask in masks:
        whole |= mask
    return whole


def hull(mask: Mask) -> Mask:
    if not mask.any():
        return mask
    return filled(cv2.convexHull(cv2.findNonZero(mask.view(np.uint8))), mask.shape)


def filled(corners: ArrayLike, shape: tuple[int, ...]) -> Mask:
    """The pixels in and on a polygon whose corners are (x, y)."""
    canvas = np.zeros(shape, np.uint8)
    cv2.fillPoly(canvas, [np.rint(np.asarray(corners)).astype(np.int32).reshape(-1, 2)], 1)
    return canvas.view(bool)
