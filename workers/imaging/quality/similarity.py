"""How close a decoded 8-bit picture is to its source."""

import math
from dataclasses import dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

PEAK = 255
EXACT_DB = 100.0  # stands for infinity, which JSON cannot hold


def psnr_db(mean_squared_error: float) -> float:
    if mean_squared_error <= 0:
        return EXACT_DB
    return min(EXACT_DB, 10 * math.log10(PEAK**2 / mean_squared_error))


def squared_error(source: NDArray[np.uint8], decoded: NDArray[np.uint8], mask: NDArray[np.bool_]) -> float:
    """The sum of squared differences inside `mask`. scikit-image's takes 70 times as long."""
    return cv2.norm(source, decoded, cv2.NORM_L2SQR, mask.view(np.uint8))


def ssim_map(source: NDArray[np.uint8], decoded: NDArray[np.uint8]) -> NDArray[np.float32]:
    """Structural similarity at each pixel, with the 11 × 11 Gaussian window of Wang et al. (2004)."""
    # The tests hold it to scikit-image's structural_similarity, which takes 4 times as long.
    x, y = source.astype(np.float32), decoded.astype(np.float32)
    mean_x, mean_y = _window(x), _window(y)
    product, squares = 2 * mean_x * mean_y, mean_x * mean_x + mean_y * mean_y
    c1, c2 = (0.01 * PEAK) ** 2, (0.03 * PEAK) ** 2
    structure = (2 * _window(x * y) - product + c2) / (_window(x * x + y * y) - squares + c2)
    return np.asarray(structure * (product + c1) / (squares + c1), np.float32)


def _window(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(cv2.GaussianBlur(values, (11, 11), 1.5, borderType=cv2.BORDER_REFLECT))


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
