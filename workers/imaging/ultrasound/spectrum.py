"""The PSNR that quantising would leave, estimated from DCT coefficients without an encoder."""

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.quality.similarity import PEAK
from workers.imaging.ultrasound.blocks import BLOCK, Mask, split

_BINS_PER_LEVEL = 4
_MAGNITUDES = np.arange(256 * _BINS_PER_LEVEL) / _BINS_PER_LEVEL  # the last bin takes all larger ones
_QPS = np.arange(52)
# Reverse water-filling: a coefficient is lost whole, or with this squared error if that is less.
_WATER_LEVELS = 0.3 * (2 ** ((_QPS - 4) / 6) * PEAK / 219) ** 2
_RANGE_ERROR = 0.1  # what limited-range luma loses before any coding
_ENCODER_LOSS_DB = 1.5 - 0.085 * (_QPS - 22)  # how far x265 stays below the model, fitted on five loops
_DCT = cv2.dct(np.eye(BLOCK), flags=cv2.DCT_ROWS)
_BASIS = np.kron(_DCT, _DCT).astype(np.float32)


class Spectrum:
    """A histogram of the coefficients of the 8 × 8 blocks that touch `mask`, which must not be empty."""

    def __init__(self, mask: Mask) -> None:
        self._blocks = split(mask).any(-1)
        self._counts = np.zeros(len(_MAGNITUDES), np.int_)

    def add(self, luma: NDArray[np.uint8]) -> None:
        """Takes grey levels from 0 to 255."""
        blocks = split(luma)[self._blocks].astype(np.float32)
        coefficients = cv2.gemm(blocks, _BASIS, _BINS_PER_LEVEL, np.empty(0), 0)
        bins = np.minimum(np.abs(coefficients) + 0.5, len(_MAGNITUDES) - 1).astype(np.intp)
        self._counts += np.bincount(bins.ravel(), minlength=len(_MAGNITUDES))

    def psnr_db(self, qp: float) -> float:
        return float(np.interp(qp, _QPS, self._curve()))

    def qp(self, psnr_db: float) -> float:
        """The inverse of `psnr_db`, from 0 to 51."""
        return float(np.interp(-psnr_db, -self._curve(), _QPS))

    def _curve(self) -> NDArray[np.float64]:
        errors = np.minimum(_MAGNITUDES**2, _WATER_LEVELS[:, None])
        mean = (errors * self._counts).sum(1) / self._counts.sum() + _RANGE_ERROR
        return np.asarray(np.minimum.accumulate(10 * np.log10(PEAK**2 / mean) - _ENCODER_LOSS_DB))
