"""Find the X-ray field of an angiogram, and flatten the collimator's shadow around it.

These are the steps of the `angio` profile, on arrays. They are not clinically validated.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pacspress import _arrays
from pacspress._arrays import Frames
from pacspress.errors import ArrayError, OptionError
from workers.imaging.angiography import field
from workers.imaging.simulation import angiogram
from workers.pipeline.angio.suppression import MAX_PIXELS

__all__ = ["find_field", "simulate", "suppress_background"]

Method = Literal["safe", "paper"]
_WHOLE_NUMBERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", ""))


def find_field(frames: Frames, *, method: Method = "safe", inverted: bool = False) -> NDArray[np.bool_]:
    """Return a mask of the X-ray field. One mask serves the whole run.

    Parameters
    ----------
    frames : (rows, columns) or (frames, rows, columns) array of integers
        Stored grey values, in the range of uint16 or of int16. They are not changed.
    method
        `safe` calls a pixel background only if it lies behind a blade and its region shows nothing but
        noise. `paper` is the published ray casting, which has no safeguard and can cut anatomy.
    inverted
        The shadow may be bright, as in MONOCHROME1. Only `safe` reads this.

    Returns
    -------
    (rows, columns) array of bool
        True is the X-ray field. With `safe`, it is all True where no shadow can be proved.

    References
    ----------
    "Diagnostically lossless coding of X-ray angiography images based on background suppression".

    Examples
    --------
    >>> from pacspress import angiography
    >>> mask = angiography.find_field(angiography.simulate())
    >>> mask.shape, bool(mask[256, 256]), bool(mask[0, 0])
    ((512, 512), True, False)
    """
    return _segment(_grey(frames), method, inverted).keep


def suppress_background(frames: Frames, *, method: Method = "safe", inverted: bool = False) -> NDArray[Any]:
    """Return a copy of the frames in which all that lies outside the X-ray field has one value.

    Parameters
    ----------
    frames : (rows, columns) or (frames, rows, columns) array of integers
        Stored grey values, in the range of uint16 or of int16. They are not changed.
    method, inverted
        As for `find_field`.

    Returns
    -------
    array of the same shape and type
        The field keeps its values. The background gets the shadow's usual value, or 0 with `paper`.

    References
    ----------
    "Diagnostically lossless coding of X-ray angiography images based on background suppression".

    Examples
    --------
    >>> from pacspress import angiography
    >>> frames = angiography.simulate()
    >>> flat, mask = angiography.suppress_background(frames), angiography.find_field(frames)
    >>> bool((flat[:, mask] == frames[:, mask]).all()), len(set(flat[:, ~mask].flat))
    (True, 1)
    """
    array = _grey(frames)
    found, result = _segment(array, method, inverted), array.copy()
    result[..., ~found.keep] = found.fill
    return result


def simulate(*, seed: int = 0) -> NDArray[np.uint16]:
    """Return a simulated run to try the functions on: (5, 512, 512), 0 to 4095, behind a round collimator.

    Examples
    --------
    >>> from pacspress import angiography
    >>> angiography.simulate(seed=1).shape
    (5, 512, 512)
    """
    return angiogram.simulate(angiogram.Scene(size=512), seed=seed).frames


def _grey(frames: Frames) -> NDArray[Any]:
    array = _arrays.as_array(frames, _WHOLE_NUMBERS)
    if array.ndim > 3 or (array.ndim == 3 and array.shape[-1] in (1, 3, 4)):
        raise ArrayError(f"the frames must be grey, with no axis for colour, and the shape is {array.shape}")
    if array.shape[-2] * array.shape[-1] > MAX_PIXELS:
        raise ArrayError(f"a frame has more than {MAX_PIXELS:,} pixels, the limit for segmentation")
    return array


def _segment(array: NDArray[Any], method: Method, inverted: bool) -> field.Field:
    run = [_arrays.in_native_layout(frame) for frame in _as_words(array).reshape(-1, *array.shape[-2:])]
    if method == "safe":
        return field.find_field(run, either_polarity=inverted)
    if method != "paper":
        raise OptionError(f"unknown method {method!r}; there are safe, paper")
    from workers.imaging.angiography.paper import RayCasting, paper_field  # SciPy is slow to load

    return field.Field(paper_field(run, RayCasting()), field.FieldStatus.FOUND, fill=0)


def _as_words(array: NDArray[Any]) -> NDArray[Any]:
    """Return the values in a type of 8 or 16 bits, as a DICOM file would hold them."""
    if array.itemsize <= 2:
        return array
    words = array.astype(np.int16 if array.min() < 0 else np.uint16)
    if not np.array_equal(words, array):
        raise ArrayError(f"the values must fit in 16 bits, and they run from {array.min()} to {array.max()}")
    return words
