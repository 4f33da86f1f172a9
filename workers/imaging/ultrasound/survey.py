"""What one pass over a loop tells about each pixel. Memory does not grow with the loop's length."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import Mask, coloured_pixels


@dataclass(frozen=True)
class Survey:
    """All arrays have the frame's shape. The first three are of luma."""

    darkest: NDArray[np.uint8]
    brightest: NDArray[np.uint8]
    deviation: NDArray[np.float32]
    changing: NDArray[np.float32]
    """The share of the steps from frame to frame in which the pixel changes."""
    ever_coloured: Mask
    always_coloured: Mask

    @property
    def flow(self) -> Mask:
        """Colour that comes and goes, unlike that of a scale or a box."""
        return self.ever_coloured & ~self.always_coloured


def survey(pictures: Iterable[NDArray[np.uint8]]) -> Survey:
    """Takes grey (rows, columns) or RGB (rows, columns, 3) frames, at least one."""
    count = 0
    for count, picture in enumerate(pictures, 1):
        luma = grey(picture)
        if count == 1:
            previous, darkest, brightest = luma, luma.copy(), luma.copy()
            total, squares = np.zeros(luma.shape), np.zeros(luma.shape)
            changes = np.zeros(luma.shape, np.float32)
            ever, always = np.zeros(luma.shape, bool), np.full(luma.shape, picture.ndim == 3)
        cv2.accumulate(luma, total)
        cv2.accumulateSquare(luma, squares)
        cv2.accumulate((luma != previous).view(np.uint8), changes)
        np.minimum(darkest, luma, out=darkest)
        np.maximum(brightest, luma, out=brightest)
        previous = luma
        if picture.ndim == 3:
            colour = coloured_pixels(picture)
            ever |= colour
            always &= colour
    deviation = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0)).astype(np.float32)
    return Survey(
        darkest, brightest, deviation, (changes / max(1, count - 1)).astype(np.float32), ever, always
    )


def grey(picture: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """A frame's luma, 0 to 255."""
    return np.asarray(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)) if picture.ndim == 3 else picture
