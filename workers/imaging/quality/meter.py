"""Error and structural similarity over the parts of a loop, gathered frame by frame."""

from dataclasses import dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.quality.similarity import psnr_db, squared_error


@dataclass
class Meter:
    """Measures one fixed, non-empty part of the picture."""

    mask: NDArray[np.bool_]
    _errors: list[float] = field(default_factory=list)
    _similarities: list[float] = field(default_factory=list)

    def add(
        self, source: NDArray[np.uint8], decoded: NDArray[np.uint8], ssim: NDArray[np.float32] | None = None
    ) -> None:
        samples = np.count_nonzero(self.mask) * source[0, 0].size
        self._errors.append(squared_error(source, decoded, self.mask) / samples)
        if ssim is not None:
            self._similarities.append(cv2.mean(ssim, self.mask.view(np.uint8))[0])

    def __len__(self) -> int:
        return len(self._errors)

    @property
    def psnr_db(self) -> float:
        """From the mean error of all frames, so that a few exact frames cannot hide poor ones."""
        return psnr_db(float(np.mean(self._errors)))

    @property
    def frame_psnr_db(self) -> list[float]:
        return [psnr_db(error) for error in self._errors]

    @property
    def ssim(self) -> float:
        return float(np.mean(self._similarities))
