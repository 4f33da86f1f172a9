"""A coefficient as binary decisions on how far it lies from its prediction."""

import numpy as np

from workers.codecs.archive.arithmetic import EVEN, Coder, code_bit, code_counted
from workers.codecs.archive.jpeg_model.prediction import WIDEST_SPREAD, clamped
from workers.codecs.archive.jpeg_model.state import FRACTION_BITS, LARGEST, LONGEST_UNARY, Contexts
from workers.codecs.compiled import inlined, int64

_SPREADS = range(WIDEST_SPREAD + 1)
_CLASSES = np.array([max(0, (spread**3).bit_length() - 1) for spread in _SPREADS], np.uint8)
"""Three to an octave."""
_PLAIN_BITS = np.array([(7 * spread >> 9).bit_length() for spread in _SPREADS], np.uint8)
"""The low bits of a distance that are as good as random."""
_ALL_BITS = 12


@inlined
def code_coefficient(coder: Coder, contexts: Contexts, predicted: int, spread: int, value: int) -> int:
    """Whatever a damaged stream says, what comes back is within `LARGEST`."""
    nearest = predicted + (1 << FRACTION_BITS - 1) >> FRACTION_BITS
    leaning = predicted - (nearest << FRACTION_BITS)
    direction, spread_class = -1 if leaning < 0 else 1, int64(_CLASSES[np.uint64(spread)])
    context, residual = 3 * spread_class + abs(leaning) // 3, (value - nearest) * direction
    if not code_counted(coder, contexts.missed, context, residual != 0):
        return nearest
    away = code_counted(coder, contexts.away, context, residual < 0)
    plain_bits = int64(_PLAIN_BITS[np.uint64(spread)])
    distance = 1 + _code_distance(coder, contexts, 2 * spread_class + away, plain_bits, abs(residual) - 1)
    return clamped(nearest + (1 - 2 * away) * direction * distance, LARGEST)


@inlined
def _code_distance(coder: Coder, contexts: Contexts, context: int, plain_bits: int, distance: int) -> int:
    """Its high bits in unary, then its low bits; or, if the unary part would be too long, all its bits."""
    high, first = 0, context * LONGEST_UNARY
    while high < LONGEST_UNARY and code_counted(
        coder, contexts.distance, first + high, distance >> plain_bits > high
    ):
        high += 1
    if high == LONGEST_UNARY:
        high, plain_bits = 0, _ALL_BITS
    for bit in range(plain_bits - 1, -1, -1):
        high = high << 1 | code_bit(coder, EVEN, distance >> bit & 1)
    return high
