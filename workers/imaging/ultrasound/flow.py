"""Colour Doppler, told from grey tissue by its chroma."""

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import Mask

_NEUTRAL = 128
_TINT = 16  # scanners tint their grey maps, and JPEG leaves false colour, by up to about this much


def coloured(cb: NDArray[np.uint8], cr: NDArray[np.uint8]) -> Mask:
    low, high = np.array(_NEUTRAL - _TINT), np.array(_NEUTRAL + _TINT)
    return np.asarray(cv2.bitwise_and(cv2.inRange(cb, low, high), cv2.inRange(cr, low, high)) == 0)


def coloured_pixels(picture: NDArray[np.uint8]) -> Mask:
    """The same for an RGB picture, at its full resolution."""
    low, high = np.array([0, *[_NEUTRAL - _TINT] * 2]), np.array([255, *[_NEUTRAL + _TINT] * 2])
    return np.asarray(cv2.inRange(cv2.cvtColor(picture, cv2.COLOR_RGB2YCrCb), low, high) == 0)
