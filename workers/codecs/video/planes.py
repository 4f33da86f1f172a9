"""Pictures as the three planes of YBR_PARTIAL_420 (PS3.3 C.7.6.3.1.2)."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

Picture = NDArray[np.uint8]

_LEVELS = np.arange(256)
_TO_LIMITED = np.rint(16 + _LEVELS * 219 / 255).astype(np.uint8)
_TO_FULL = np.rint((_LEVELS - 16) * 255 / 219).clip(0, 255).astype(np.uint8)
_RGB_TO_YBR = np.array(
    [[0.2568, 0.5041, 0.0979, 16], [-0.1482, -0.2910, 0.4392, 128], [0.4392, -0.3678, -0.0714, 128]]
)
_YBR_TO_RGB = np.linalg.inv(np.vstack([_RGB_TO_YBR, [0, 0, 0, 1]]))[:3]


class Planes(NamedTuple):
    """Limited-range luma of even size, and chroma of half its width and height."""

    y: Picture
    cb: Picture
    cr: Picture


def pad_to_even(frame: Picture) -> Picture:
    """Repeat the last row or column. Scaling would falsify the instance's calibration."""
    rows, columns = frame.shape[:2]
    if rows % 2 == 0 and columns % 2 == 0:
        return np.ascontiguousarray(frame)
    return np.pad(frame, [(0, rows % 2), (0, columns % 2), (0, 0)][: frame.ndim], mode="edge")


def to_planes(frame: Picture) -> Planes:
    """Convert a grey (rows, columns) or RGB (rows, columns, 3) frame. Chroma is the mean of 2 × 2 pixels."""
    frame = pad_to_even(frame)
    half = (frame.shape[0] // 2, frame.shape[1] // 2)
    if frame.ndim == 2:
        neutral = np.full(half, 128, np.uint8)
        return Planes(np.asarray(cv2.LUT(frame, _TO_LIMITED)), neutral, neutral)
    luma = cv2.extractChannel(cv2.transform(frame, _RGB_TO_YBR), 0)
    _, cb, cr = cv2.split(
        cv2.transform(cv2.resize(frame, half[::-1], interpolation=cv2.INTER_AREA), _RGB_TO_YBR)
    )
    return Planes(np.asarray(luma), np.asarray(cb), np.asarray(cr))


def to_rgb(planes: Planes) -> Picture:
    chroma = [cv2.resize(plane, planes.y.shape[::-1]) for plane in (planes.cb, planes.cr)]
    return np.asarray(cv2.transform(cv2.merge([planes.y, *chroma]), _YBR_TO_RGB))


def full_range(luma: Picture) -> Picture:
    """The grey levels, 0 to 255, that a display shows for limited-range luma."""
    return np.asarray(cv2.LUT(luma, _TO_FULL))
