"""Signed values whose sign bit is not repeated in the unused bits above it.

The standard lets those bits hold anything (PS3.5 8.1.1), but codecs and many readers of compressed data
take whole words, and would show -1 as 4095. Yet a header may also understate Bits Stored, and then 4095
is what was meant.
"""

from collections.abc import Iterable

import numpy as np

from workers.codecs.base import Frame


def overflows(frame: Frame, bits: int) -> bool:
    """Whether a word is larger than any signed value of `bits` bits."""
    return int(frame.max()) >= 1 << (bits - 1)


def need_extending(frames: Iterable[Frame], bits: int) -> bool:
    """Whether such words are negative values, rather than a sign that Bits Stored is wrong.

    It is wrong if some word fits neither reading, or if the picture runs smoothly into the large words,
    where a true step from the highest value to the lowest would be needed.
    """
    half = 1 << (bits - 1)
    crossings = rise = 0
    for frame in frames:
        if int(frame.min()) < -half or int(frame.max()) >= 2 * half:
            return False
        large = frame >= half
        crossing = large[:, 1:] != large[:, :-1]
        steps = frame[:, 1:][crossing].astype(np.int64) - frame[:, :-1][crossing]
        crossings, rise = crossings + len(steps), rise + int(np.abs(steps).sum())
    return rise >= crossings * half // 2
