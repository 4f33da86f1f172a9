"""Pictures as grids of square blocks, and which of them have colour. A block at an edge may be cut short."""

from typing import TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage.util import view_as_blocks

BLOCK = 8  # HEVC's smallest coding unit
Mask = NDArray[np.bool_]
Scalar = TypeVar("Scalar", bound=np.generic)


def split(picture: NDArray[Scalar], size: int = BLOCK) -> NDArray[Scalar]:
    """(block rows, block columns, size²). Short blocks are filled with their own last row and column."""
    rows, columns = picture.shape
    padded = np.pad(picture, ((0, -rows % size), (0, -columns % size)), mode="edge")
    grid: NDArray[Scalar] = view_as_blocks(padded, (size, size))
    return grid.reshape(*grid.shape[:2], size * size)


def spread(grid: NDArray[Scalar], shape: tuple[int, ...], size: int = BLOCK) -> NDArray[Scalar]:
    """Give every pixel of a picture of `shape` its block's value."""
    return np.ascontiguousarray(grid.repeat(size, 0).repeat(size, 1)[: shape[0], : shape[1]])


_NEUTRAL = 128
_TINT = 16  # scanners tint their grey maps, and JPEG leaves false colour, by up to about this much


def coloured(cb: NDArray[np.uint8], cr: NDArray[np.uint8]) -> Mask:
    low, high = np.array(_NEUTRAL - _TINT), np.array(_NEUTRAL + _TINT)
    return np.asarray(cv2.bitwise_and(cv2.inRange(cb, low, high), cv2.inRange(cr, low, high)) == 0)


def coloured_pixels(picture: NDArray[np.uint8]) -> Mask:
    """The same for an RGB picture, at its full resolution."""
    low, high = np.array([0, *[_NEUTRAL - _TINT] * 2]), np.array([255, *[_NEUTRAL + _TINT] * 2])
    return np.asarray(cv2.inRange(cv2.cvtColor(picture, cv2.COLOR_RGB2YCrCb), low, high) == 0)
