"""Quality tiers, and the QP offsets that they ask of an encoder."""

from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import Mask, split, spread

_FAINT = 112  # strokes of less contrast than this vanish sooner
_FAINT_FINER = 4


class Tier(IntEnum):
    """The values are the greys of the mask picture."""

    TOP = 255
    MIDDLE = 128
    BACKGROUND = 0


@dataclass(frozen=True)
class TierMap:
    """One map serves a whole loop. The arrays have the frame's shape."""

    tiers: NDArray[np.uint8]
    lettering: NDArray[np.uint8]
    """The contrast of text and scales; 0 where there are none."""
    lively: Mask | None = None
    """What moves outside the top tier. It is mostly thin traces, so coding it finely costs little."""

    @classmethod
    def of(
        cls, top: Mask, *, middle: Mask | None = None, lettering: NDArray[np.uint8] | None = None
    ) -> "TierMap":
        tiers = np.zeros(top.shape, np.uint8)
        if middle is not None:
            tiers[middle] = Tier.MIDDLE
        tiers[top] = Tier.TOP
        return cls(tiers, np.zeros_like(tiers) if lettering is None else lettering)

    @property
    def text(self) -> Mask:
        """The lettering that no better tier covers."""
        return np.asarray((self.lettering > 0) & self.mask(Tier.BACKGROUND))

    def mask(self, tier: Tier) -> Mask:
        return np.asarray(self.tiers == tier)

    def qp_offsets(self, delta_qp: int, unit: int, text_limit: int) -> NDArray[np.uint8]:
        """One offset for each coding unit: that of its most demanding pixel."""
        offsets = np.full(self.tiers.shape, delta_qp, np.uint8)
        offsets[self.mask(Tier.MIDDLE)] = delta_qp // 2
        if self.lively is not None:
            offsets[self.lively] = delta_qp // 4
        offsets[self.mask(Tier.TOP)] = 0
        limits = np.select(
            [self.lettering >= _FAINT, self.lettering > 0], [text_limit, text_limit - _FAINT_FINER], delta_qp
        )
        return np.asarray(split(np.minimum(offsets, limits), unit).min(-1), np.uint8)

    def top_pixels(self, unit: int) -> NDArray[np.int_]:
        """How many pixels of each coding unit are in the top tier."""
        padding = [(0, -side % unit) for side in self.tiers.shape]
        return np.asarray(np.count_nonzero(split(np.pad(self.mask(Tier.TOP), padding), unit), axis=-1))

    def top_share(self, share: float, unit: int) -> Mask:
        """Coding units, from the bottom up, that together hold about this share of the top tier."""
        pixels = self.top_pixels(unit)
        above = pixels.cumsum().reshape(pixels.shape) - pixels / 2
        return np.asarray((pixels > 0) & (above > (1 - share) * pixels.sum()))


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
