"""What the model remembers of one component, from block to block and from frame to frame."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive.arithmetic import Counters, counters

Blocks = NDArray[np.int16]
"""Shape (rows, columns, 64), in zigzag order."""
Numbers = NDArray[np.int64]

LARGEST = 2047
"""Of a coefficient, as in 8-bit JPEG. It keeps all of the model's sums well within 64 bits."""
FRACTION_BITS = 4
"""Predictions and errors are in sixteenths of a quantisation step."""
WEIGHT_BITS = 20

_ZIGZAG = sorted(np.ndindex(8, 8), key=lambda place: (sum(place), place[sum(place) % 2 == 0]))
DOWN, ACROSS = np.array(_ZIGZAG, np.uint8).T.copy()
"""The vertical and horizontal frequency at each zigzag position."""
DIAGONALS = 15
DIAGONAL_STARTS = np.searchsorted(DOWN + ACROSS, np.arange(DIAGONALS + 1)).astype(np.uint8)

LINE = 10
CELLS = (DOWN + 2) * np.uint8(LINE) + ACROSS + 2
"""Errors lie by frequency in a grid with a margin of zeros, so that neighbours need no bounds check."""
_GRID = 112

RIGHT, BOTTOM, GAIN_PRODUCTS, GAIN_SQUARES, BORDER = 0, 8, 16, 17, 18
"""What a block passes to those right of it and below it: its edges, and the sums that give the gain."""
VALUE_INPUTS, SPREAD_INPUTS = 6, 8
SPREAD_CLASSES, LONGEST_UNARY = 36, 15


class History(NamedTuple):
    """For each block. The last three have a margin of one block all round."""

    previous: Blocks
    earlier: Blocks
    """What it was before it last changed."""
    mean: Blocks
    errors: NDArray[np.uint16]
    unchanged: NDArray[np.uint8]
    last_diagonal: NDArray[np.uint8]


class Weights(NamedTuple):
    """For each zigzag position. They start again after the first frame, which has nothing before it."""

    value: Numbers
    spread: Numbers
    uses: Numbers


class Contexts(NamedTuple):
    unchanged: Counters
    goes_on: Counters
    missed: Counters
    away: Counters
    distance: Counters


class Scratch(NamedTuple):
    """Of the block that is being coded."""

    borders: Numbers
    """The latest block's in each column, after one of zeros."""
    border: Numbers
    gaps: Numbers
    """How far its left and top edges, as coded so far, are from meeting their neighbours'."""
    errors: NDArray[np.uint16]
    value_inputs: Numbers
    spread_inputs: Numbers


def history(rows: int, columns: int) -> History:
    previous, earlier, mean = np.zeros((3, rows, columns, 64), np.int16)
    unchanged, last_diagonal = np.zeros((2, rows + 2, columns + 2), np.uint8)
    errors = np.zeros((rows + 2, columns + 2, _GRID), np.uint16)
    return History(previous, earlier, mean, errors, unchanged, last_diagonal)


def weights() -> Weights:
    """They start where they tend to in ultrasound and angiography."""
    sixteenth = np.int64(1 << WEIGHT_BITS - 4)
    value = np.tile([10, 0, 0, 2, 2, 12], (64, 1))
    value[ACROSS == 0, 3] = value[DOWN == 0, 4] = 5
    return Weights(value * sixteenth, np.full((64, SPREAD_INPUTS), 2 * sixteenth), np.zeros(64, np.int64))


def contexts() -> Contexts:
    by_spread = (counters(SPREAD_CLASSES * each) for each in (3, 3, 2 * LONGEST_UNARY))
    return Contexts(counters(128), counters(2 * 6 * 5 * 4 * 3), *by_spread)


def scratch(columns: int) -> Scratch:
    borders, border, gaps = (np.zeros(shape, np.int64) for shape in ((columns + 1, BORDER), BORDER, 16))
    inputs = (np.zeros(count, np.int64) for count in (VALUE_INPUTS, SPREAD_INPUTS))
    return Scratch(borders, border, gaps, np.zeros(_GRID, np.uint16), *inputs)
