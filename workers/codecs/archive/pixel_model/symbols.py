"""One of 32 symbols in a single step of the arithmetic coder, under probabilities that adapt."""

import numpy as np

from workers.codecs.archive.arithmetic import WHOLE, Coder, code_interval, is_decoding, next_point
from workers.codecs.archive.pixel_model.planes import Words, read
from workers.codecs.archive.pixel_model.vectors import approach, count_below
from workers.codecs.compiled import inlined

COUNT = 32
_USES = COUNT + 1
_FRACTION_BITS = 8
_NEARLY_CERTAIN = (7 * WHOLE // 8) << _FRACTION_BITS
_MOST_USES = 1020
_SHIFTS = np.array([(uses + 4).bit_length() - 1 for uses in range(_MOST_USES + 1)], np.int32)
_CERTAIN = np.array(
    [[n if n <= symbol else WHOLE - COUNT + n for n in range(COUNT)] for symbol in range(COUNT)], np.int32
)
"""The starts of the intervals when a symbol has all but one number for each of the others."""
_TARGETS = _CERTAIN << _FRACTION_BITS
_FIRST_STARTS = [(WHOLE - COUNT) * 9 * n // (8 * n + COUNT) + n for n in range(COUNT + 1)]
"""Low symbols are the likelier at first."""


def tables(contexts: int) -> Words:
    """Each row has the start of each symbol's interval, the end of the last, and a count of uses."""
    return np.tile(np.array([*_FIRST_STARTS, 0], np.int32) << _FRACTION_BITS, (contexts, 1))


@inlined
def code_symbol(coder: Coder, table: Words, context: int, symbol: int) -> int:
    row = table[np.uint64(context)]
    if is_decoding(coder):
        point = next_point(coder) + 1 << _FRACTION_BITS
        is_first = row[1] > _NEARLY_CERTAIN and point <= row[1]  # in blank areas a branch beats the search
        symbol = 0 if is_first else count_below(row, point, COUNT) - 1
    code_interval(coder, read(row, symbol) >> _FRACTION_BITS, read(row, symbol + 1) >> _FRACTION_BITS)
    uses = read(row, _USES)
    approach(row, _TARGETS[np.uint64(symbol)], read(_SHIFTS, uses), COUNT)
    row[_USES] = min(uses + 1, _MOST_USES)
    return symbol
