"""Checks of the arrays that callers give."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pacspress.errors import ArrayError

Frames = ArrayLike | Iterator[NDArray[Any]]
"""An array, a list of frames, or an iterator such as `iter_frames` gives."""


def as_array(frames: Frames, types: tuple[str, ...]) -> NDArray[Any]:
    """Return an array that is not empty, has two axes or more, and has one of these types."""
    given = list(frames) if isinstance(frames, Iterator) else frames
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        raise ArrayError("the frames must be arrays that all have one shape") from None
    if array.ndim == 0:
        raise ArrayError(f"an array is needed, not {type(frames).__name__}; iter_frames reads DICOM")
    if array.ndim < 2 or array.size == 0:
        raise ArrayError(f"a frame needs rows and columns, and the shape is {array.shape}")
    if array.dtype.name not in types:
        raise ArrayError(f"the type must be {' or '.join(types)}, not {array.dtype.name}")
    return array


def in_native_layout(frame: NDArray[Any]) -> NDArray[Any]:
    """Return the frame as OpenCV needs it: contiguous, and in this machine's byte order."""
    return np.ascontiguousarray(frame, frame.dtype.newbyteorder("="))
