"""Background that shares a coding unit with a better tier, and so would be coded as finely as that."""

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import Mask, split, spread
from workers.imaging.ultrasound.tiers import Tier, TierMap

_MARGIN = 4  # pixels that are left alone around better tiers and lettering
_SIGMA = 1.5


def overhang(tiers: TierMap, unit: int) -> Mask:
    better = ~tiers.mask(Tier.BACKGROUND)
    spared = (better | (tiers.lettering > 0)).astype(np.uint8)
    near = cv2.dilate(spared, np.ones((2 * _MARGIN + 1,) * 2, np.uint8)).astype(np.bool_)
    return spread(np.asarray(split(better, unit).any(-1)), better.shape, unit) & ~near


def largest_change(qp: int, delta_qp: int) -> int:
    """A quarter of what the background's quantiser step exceeds the top tier's by."""
    fine, coarse = (2 ** ((min(each, 51) - 4) / 6) for each in (qp, qp + delta_qp))
    return int((coarse - fine) / 4)


def softened(luma: NDArray[np.uint8], where: Mask, limit: int) -> NDArray[np.uint8]:
    """Smoothed in `where`, by at most `limit` levels. `luma` may be padded beyond `where`."""
    change = (cv2.GaussianBlur(luma, (0, 0), _SIGMA).astype(np.int16) - luma).clip(-limit, limit)
    result, part = luma.copy(), np.s_[: where.shape[0], : where.shape[1]]
    np.copyto(result[part], luma[part] + change[part], where=where, casting="unsafe")
    return result
