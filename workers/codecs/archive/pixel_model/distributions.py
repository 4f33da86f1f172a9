"""How the probability of a pixel is spread over the levels: Student's t, about a prediction."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from workers.codecs.archive.logistic import exp2
from workers.codecs.archive.pixel_model.levels import Axis
from workers.codecs.archive.pixel_model.planes import read
from workers.codecs.compiled import inlined, int64

TOTAL_BITS = 30
_STEPS = 1024
LIGHT_TAILS, HEAVY_TAILS = 0, _STEPS + 1


def _student(width: int, power: int) -> list[int]:
    """The cumulative distribution with 2 × `power` - 1 degrees of freedom, in 16ths of the spread."""
    heights = [(width**power << 40) // (width + (2 * n + 1 - _STEPS) ** 2) ** power for n in range(_STEPS)]
    sums = list(accumulate(heights, initial=0))
    return [(each << TOTAL_BITS) // sums[-1] for each in sums]


_SHAPES = np.array([*_student(12000, 5), *_student(2500, 2)], np.int32)


class Distribution(NamedTuple):
    shape: int
    centre: int
    steepness: int
    """The inverse of the spread."""


@inlined
def distribution(shape: int, centre: int, log_spread: int) -> Distribution:
    return Distribution(int64(shape), centre, exp2(28 * 256 - log_spread))


@inlined
def mass_below(of: Distribution, axis: Axis, level: int) -> int:
    """The lowest and the highest level take the tails, since scanners clip there."""
    if level == 0 or level == len(axis.positions):
        return 1 << TOTAL_BITS if level else 0
    place = (read(axis.edges, level) - of.centre) * of.steepness >> 16
    place = max(0, min(place + (_STEPS << 7), (_STEPS << 8) - 1))
    lower, upper = read(_SHAPES, of.shape + (place >> 8)), read(_SHAPES, of.shape + (place >> 8) + 1)
    return lower + ((upper - lower) * (place & 255) >> 8)
