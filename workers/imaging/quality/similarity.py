"""How close a decoded 8-bit picture is to its source."""

import math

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
