"""Logistic mixing in integers: probabilities are added as log-odds, with weights that learn.

Log-odds are to base 2, in 256ths. The tables come from integer arithmetic alone, so they are the same on
any machine.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from workers.codecs.compiled import inlined

MOST_ODDS = 4095
"""Just under 16 bits, which is as sure as the arithmetic coder can be."""


def _powers() -> list[int]:
    """2^(n / 256) in units of 2^-32, for n up to 255."""
    root = 2 << 32
    for _ in range(8):
        root = math.isqrt(root << 32)
    powers = [1 << 32]
    while len(powers) < 256:
        powers.append(powers[-1] * root >> 32)
    return powers


POWERS = np.array(_powers(), np.int64)
_LOGARITHMS = np.searchsorted(POWERS, np.arange(256, 512) << 24).astype(np.int16)
_UPPER = [65536 - max(1, (1 << 48) // ((1 << 32) + (int(POWERS[n & 255]) << (n >> 8)))) for n in range(4096)]
_SQUASH = np.array([*(65536 - p for p in _UPPER[:0:-1]), *_UPPER], np.uint16)
_STRETCH = (np.searchsorted(_SQUASH, np.arange(8, 65536, 16)) - MOST_ODDS).astype(np.int16)


@inlined
def squash(odds: int) -> int:
    """Log-odds as a probability for the arithmetic coder."""
    return np.int64(_SQUASH[max(-MOST_ODDS, min(odds, MOST_ODDS)) + MOST_ODDS])  # type: ignore[return-value]


@inlined
def stretch(probability: int) -> int:
    """The inverse of `squash`."""
    return np.int64(_STRETCH[probability >> 4])  # type: ignore[return-value]


@inlined
def log2(value: int) -> int:
    """Of a number from 1 to 2^54, in 256ths."""
    whole = 63 - leading_zeros(np.int64(value))  # type: ignore[call-arg]
    return int(256 * whole + _LOGARITHMS[value << 8 >> whole & 255])


@inlined
def exp2(logarithm: int) -> int:
    """The inverse of `log2`, for 0 to 32 × 256."""
    return int(POWERS[logarithm & 255] >> 32 - (logarithm >> 8))
