"""Find the scan area of an ultrasound loop, and filter its speckle.

These are the steps of the `ultrasound` profiles, on arrays. They are not clinically validated.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pacspress import _arrays
from pacspress._arrays import Frames
from pacspress.errors import ArrayError, OptionError
from workers.imaging.simulation import sector_scan
from workers.imaging.ultrasound import texture
from workers.imaging.ultrasound.blocks import coloured_pixels
from workers.imaging.ultrasound.despeckle import FILTERS, filtered, noise_level
from workers.imaging.ultrasound.scene import Scene
from workers.imaging.ultrasound.survey import grey, survey
from workers.imaging.ultrasound.tiers import Tier

__all__ = ["despeckle", "find_roi", "simulate"]

_CODING_UNIT = 16
_LEAST_NOISE = 1e-6
"""`srad` divides by the noise, which is 0 in a flat or dark frame."""


def find_roi(frames: Frames, *, method: Literal["auto", "texture"] = "auto") -> NDArray[np.bool_]:
    """Return a mask of the top tier, the region that is coded most finely. One mask serves the whole loop.

    Parameters
    ----------
    frames : (frames, rows, columns) or (frames, rows, columns, 3) array of uint8
        Grey or RGB, 0 to 255. One frame will do, but motion tells tissue from lettering better.
    method
        `auto` finds the scan area from motion and texture. `texture` is the published classifier alone,
        for blocks of 16 × 16 pixels.

    Returns
    -------
    (rows, columns) array of bool
        True is the top tier. It is all True where no scan area is found.

    References
    ----------
    Wu et al., "Medical Ultrasound Video Coding with H.265/HEVC Based on ROI Extraction", 2016.

    Examples
    --------
    >>> from pacspress import ultrasound
    >>> mask = ultrasound.find_roi(ultrasound.simulate())
    >>> mask.shape, bool(mask[200, 192]), bool(mask[0, 0])
    ((320, 384), True, False)
    """
    array = _arrays.as_array(frames, ("uint8",))
    loop = array[None] if _is_one_frame(array) else array
    if not _is_one_frame(loop[0]) or (array.ndim == 3 and array.shape[-1] in (1, 4)):
        raise ArrayError(f"the frames must be grey, or RGB in the last axis, and the shape is {array.shape}")
    pictures = map(_arrays.in_native_layout, loop)
    if method == "auto":
        return Scene(survey(pictures)).tiers.mask(Tier.TOP)
    if method != "texture":
        raise OptionError(f"unknown method {method!r}; there are auto, texture")
    region = texture.region(map(grey, pictures), _CODING_UNIT)
    return region if region.any() else ~region


def despeckle(
    frame: Frames,
    method: Literal["lsmv", "hybrid-median", "srad"] = "lsmv",
    *,
    mask: NDArray[np.bool_] | None = None,
) -> NDArray[np.uint8]:
    """Return a copy of one frame with less speckle. The speckle's strength is measured in the frame.

    Parameters
    ----------
    frame : (rows, columns) or (rows, columns, 3) array of uint8
        Grey or RGB, 0 to 255. It is not changed.
    method
        `lsmv` is Lee's filter of local mean and variance, `hybrid-median` the mean of three medians, and
        `srad` speckle-reducing anisotropic diffusion.
    mask : (rows, columns) array of bool, optional
        Only these pixels are filtered. Pass the mask of `find_roi` to spare the lettering.

    Returns
    -------
    array of the same shape and type
        Coloured pixels, such as Doppler flow, keep their values.

    References
    ----------
    Panayides et al., "Ultrasound Video Despeckle Filtering for High Efficiency Video Coding in M-Health
    systems".

    Examples
    --------
    >>> from pacspress import ultrasound
    >>> frame = ultrasound.simulate()[0]
    >>> smooth = ultrasound.despeckle(frame, method="lsmv")
    >>> bool(smooth[230:260, 170:210].std() < frame[230:260, 170:210].std())
    True
    """
    picture = _arrays.in_native_layout(_arrays.as_array(frame, ("uint8",)))
    if not _is_one_frame(picture):
        raise ArrayError(f"one grey or RGB frame is needed, and the shape is {picture.shape}")
    if not isinstance(method, str) or method not in FILTERS:
        raise OptionError(f"unknown method {method!r}; there are {', '.join(FILTERS)}")
    where = np.ones(picture.shape[:2], np.bool_) if mask is None else _arrays.as_array(mask, ("bool",))
    if where.shape != picture.shape[:2]:
        raise ArrayError(f"the mask's shape is {where.shape}, and the frame's is {picture.shape[:2]}")
    if picture.ndim == 3:
        where = where & ~coloured_pixels(picture)
    noise = noise_level(grey(picture), where & (grey(picture) > 0))
    return filtered(picture, FILTERS[method], max(noise, _LEAST_NOISE), where)


def simulate(*, seed: int = 0) -> NDArray[np.uint8]:
    """Return a simulated loop to try the functions on: (8, 320, 384), 0 to 255, a sector with a chamber.

    Examples
    --------
    >>> from pacspress import ultrasound
    >>> ultrasound.simulate(seed=1).shape
    (8, 320, 384)
    """
    return sector_scan.simulate(seed=seed)


def _is_one_frame(array: NDArray[np.uint8]) -> bool:
    return array.ndim == 2 or (array.ndim == 3 and array.shape[-1] == 3)
