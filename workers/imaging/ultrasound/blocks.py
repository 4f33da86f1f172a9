"""Pictures as grids of square blocks. A block at the right or bottom edge may be cut short."""

from typing import TypeVar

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
