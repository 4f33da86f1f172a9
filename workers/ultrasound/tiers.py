"""Quality tiers, and the QP offsets that they ask of an encoder."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from workers.ultrasound.blocks import Mask, split

TEXT_OFFSET = 10  # however coarse the background, lettering is never more than this above the top tier


class Tier(IntEnum):
    """The values are the greys of the mask picture."""

    TOP = 255
    MIDDLE = 128
    BACKGROUND = 0


@dataclass(frozen=True)
class TierMap:
    """One map serves a whole loop. Both arrays have the frame's shape."""

    tiers: NDArray[np.uint8]
    text: Mask

    @classmethod
    def of(cls, top: Mask, *, middle: Mask | None = None, text: Mask | None = None) -> "TierMap":
        tiers = np.zeros(top.shape, np.uint8)
        if middle is not None:
            tiers[middle] = Tier.MIDDLE
        tiers[top] = Tier.TOP
        return cls(tiers, np.zeros_like(top) if text is None else text & (tiers == Tier.BACKGROUND))

    def mask(self, tier: Tier) -> Mask:
        return np.asarray(self.tiers == tier)

    def qp_offsets(self, delta_qp: int, unit: int) -> NDArray[np.uint8]:
        """One offset for each coding unit: that of its most demanding pixel."""
        offsets = np.full(self.tiers.shape, delta_qp, np.uint8)
        offsets[self.text] = min(delta_qp, TEXT_OFFSET)
        offsets[self.mask(Tier.MIDDLE)] = delta_qp // 2
        offsets[self.mask(Tier.TOP)] = 0
        return np.asarray(split(offsets, unit).min(-1))
