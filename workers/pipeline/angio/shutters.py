"""The field that the header declares (PS3.3 C.7.6.11 and C.8.7.3). It may be wrong."""

from itertools import product

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.dicom import reading
from workers.dicom.errors import UnreadableValueError
from workers.dicom.instance import Instance
from workers.dicom.output import functional_groups

_SIDES = ("LeftVerticalEdge", "RightVerticalEdge", "UpperHorizontalEdge", "LowerHorizontalEdge")
_FARTHEST = 1 << 17  # no image is wider than 65,535, and OpenCV draws with 32-bit numbers


def declared_field(source: Instance, shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    """What all shutter and collimator shapes leave open in any frame; None if none makes sense."""
    field = None
    for items in functional_groups.macros(source, "FrameDisplayShutterSequence", "CollimatorShapeSequence"):
        opening = _left_open([source, *items], shape)
        if opening is None:
            return None
        field = opening if field is None else field | opening
    return field


def _left_open(holders: list[Instance], shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    field = None
    for source, device in product(holders, ("Shutter", "Collimator")):
        for name in dict.fromkeys(map(str, source.values(f"{device}Shape"))):
            opening = _opening(source, device, name, shape)
            if opening is not None and opening.any():
                field = opening if field is None else field & opening
    return field


def _opening(source: Instance, device: str, name: str, shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    rows, columns = np.ogrid[1 : shape[0] + 1, 1 : shape[1] + 1]
    match name:
        case "RECTANGULAR" if len(edges := _numbers(source, *(device + side for side in _SIDES))) == 4:
            left, right, top, bottom = edges
            return np.asarray(((rows >= top) & (rows <= bottom)) & ((columns >= left) & (columns <= right)))
        case "CIRCULAR":
            circle = _numbers(source, f"CenterOfCircular{device}", f"RadiusOfCircular{device}")
            if len(circle) == 3:
                return np.asarray((columns - circle[1]) ** 2 <= circle[2] ** 2 - (rows - circle[0]) ** 2)
        case "POLYGONAL":
            vertices = _numbers(source, f"VerticesOfThePolygonal{device}")
            if len(vertices) >= 6 and len(vertices) % 2 == 0:
                corners = np.array(vertices, np.int32).reshape(-1, 2)[:, ::-1] - 1
                return cv2.fillPoly(np.zeros(shape, np.uint8), [corners.copy()], (1,)).astype(np.bool_)
    return None


def _numbers(source: Instance, *keywords: str) -> list[int]:
    """The attributes' values in a row, or none at all if one is no coordinate."""
    try:
        numbers = list(map(int, reading.numbers(source, *keywords)))
    except UnreadableValueError:
        return []
    return numbers if all(abs(number) <= _FARTHEST for number in numbers) else []
