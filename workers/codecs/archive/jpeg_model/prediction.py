"""A coefficient's likely value and the likely size of its error, each a weighted sum whose weights learn.

The value has a temporal part, from the same coefficient in earlier frames, and a spatial part. What the
temporal part misses is the block's innovation, which tends to be continuous across the block's edges.
"""

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive.jpeg_model.state import (
    ACROSS,
    BOTTOM,
    CELLS,
    DOWN,
    FRACTION_BITS,
    GAIN_PRODUCTS,
    GAIN_SQUARES,
    LARGEST,
    LINE,
    RIGHT,
    SPREAD_INPUTS,
    VALUE_INPUTS,
    WEIGHT_BITS,
    History,
    Numbers,
    Scratch,
    Weights,
)
from workers.codecs.compiled import inlined, int64

WIDEST_SPREAD = 4095
_LARGEST_VALUE = LARGEST << FRACTION_BITS
_LARGEST_WEIGHT = 4 << WEIGHT_BITS
_NEAR_EDGE = np.array([64, 91, 93, 94, 90, 78, 58, 31], np.int64)
"""What each frequency adds at a block's left or top edge, in 64ths, extrapolated from two pixels."""
_FAR_EDGE = _NEAR_EDGE * [1, -1, 1, -1, 1, -1, 1, -1]
_TRUST = (1 << 20) // (np.arange(WIDEST_SPREAD + 1, dtype=np.int32) ** 2 + 32)
"""By spread: how much a coefficient counts towards the gain."""
_GAIN_DAMPING = 12 << 12
_RATES = (256 + 307200 // (np.arange(4096) + 48)).astype(np.int32)
"""By uses: learning starts 26 times as fast as it ends."""


@inlined
def clamped(value: int, largest: int) -> int:
    return max(-largest, min(value, largest))


@inlined
def start_block(scratch: Scratch, column: int) -> None:
    left, above = scratch.borders[column], scratch.borders[column + 1]
    for frequency in range(8):
        scratch.gaps[frequency] = left[RIGHT + frequency]
        scratch.gaps[8 + frequency] = above[BOTTOM + frequency]
    scratch.border.fill(0)
    scratch.errors.fill(0)
    for sums in (GAIN_PRODUCTS, GAIN_SQUARES):
        scratch.border[sums] = 5 * (left[sums] + above[sums]) >> 4


@inlined
def gain(scratch: Scratch) -> int:
    """How much more of the previous frame than usual is left hereabouts, in 256ths."""
    return clamped(
        scratch.border[GAIN_PRODUCTS] // ((scratch.border[GAIN_SQUARES] >> 8) + _GAIN_DAMPING), 512
    )


@inlined
def predict_value(
    history: History,
    weights: Weights,
    scratch: Scratch,
    row: int,
    column: int,
    k: int,
    local_gain: int,
    reciprocal: int,
) -> tuple[int, int]:
    """The temporal part, and the whole. DC is predicted as a change, since it is far from zero."""
    inputs, previous = scratch.value_inputs, int64(history.previous[row, column, k]) << FRACTION_BITS
    inputs[0] = previous if k else 0
    inputs[1] = (int64(history.earlier[row, column, k]) << FRACTION_BITS) - previous
    inputs[2] = history.mean[row, column, k] - previous
    inputs[3] = clamped(scratch.gaps[DOWN[k]] * reciprocal >> 22, _LARGEST_VALUE)
    inputs[4] = clamped(scratch.gaps[8 + ACROSS[k]] * reciprocal >> 22, _LARGEST_VALUE)
    inputs[5] = inputs[0] * local_gain >> 8
    temporal = previous - inputs[0] + _weighted(weights.value[k], inputs, 0, 3)
    whole = temporal + _weighted(weights.value[k], inputs, 3, VALUE_INPUTS)
    return clamped(temporal, _LARGEST_VALUE), clamped(whole, _LARGEST_VALUE)


@inlined
def predict_spread(
    history: History,
    weights: Weights,
    scratch: Scratch,
    row: int,
    column: int,
    k: int,
    temporal: int,
    whole: int,
) -> int:
    """From the errors at this and nearby frequencies, in this block and in those around it."""
    inputs, cell, own, errors = scratch.spread_inputs, int64(CELLS[k]), scratch.errors, history.errors
    left, above = errors[row + 1, column], errors[row, column + 1]
    inputs[0] = _at(left, cell) + _at(above, cell) >> 1
    inputs[1] = (
        _at(left, cell + 1) + _at(left, cell + LINE) + _at(above, cell + 1) + _at(above, cell + LINE) >> 2
    )
    before = _at(errors[row + 1, column + 1], cell) + _at(errors[row, column + 2], cell)
    inputs[2] = before + _at(errors[row + 1, column + 2], cell) + _at(errors[row + 2, column + 1], cell) >> 2
    inputs[3] = _at(own, cell - 1) + _at(own, cell - LINE) >> 1
    inputs[4] = _at(own, cell - 2) + _at(own, cell - LINE - 1) + _at(own, cell - 2 * LINE) >> 1
    inputs[5] = (abs(temporal) if k else abs(scratch.value_inputs[3] - scratch.value_inputs[4])) >> 1
    inputs[6] = abs(whole - temporal)
    inputs[7] = 32
    return max(1, min(_weighted(weights.spread[k], inputs, 0, SPREAD_INPUTS), WIDEST_SPREAD))


@inlined
def predict_quickly(
    history: History, scratch: Scratch, row: int, column: int, k: int, local_gain: int
) -> tuple[int, int]:
    """The value and the spread in the fast variant. Here the gain is the previous frame's whole weight."""
    scratch.value_inputs[0] = previous = int64(history.previous[row, column, k]) << FRACTION_BITS
    cell, own = int64(CELLS[k]), scratch.errors
    around = _at(history.errors[row + 1, column], cell) + _at(history.errors[row, column + 1], cell)
    around += _at(history.errors[row + 1, column + 1], cell) + _at(own, cell - 1) + _at(own, cell - LINE)
    spread = 1 + (3 * around + abs(previous) >> 4)
    return clamped(previous * local_gain >> 8, _LARGEST_VALUE), min(spread, WIDEST_SPREAD)


@inlined
def _at(errors: NDArray[np.uint16], cell: int) -> int:
    return int64(errors[np.uint64(cell)])  # unsigned, so that no code is spent on negative indices


@inlined
def _weighted(weights: Numbers, inputs: Numbers, start: int, end: int) -> int:
    total = 1 << WEIGHT_BITS - 1
    for index in range(start, end):
        total += weights[index] * inputs[index]
    return total >> WEIGHT_BITS


@inlined
def take_error(scratch: Scratch, k: int, innovation: int, error: int, spread: int) -> None:
    """Let the rest of the block, and its neighbours, profit from a coefficient that has been coded."""
    scratch.errors[CELLS[k]] = abs(error)
    trusted = _TRUST[np.uint64(spread)] * scratch.value_inputs[0]
    scratch.border[GAIN_PRODUCTS] += trusted * innovation
    scratch.border[GAIN_SQUARES] += trusted * scratch.value_inputs[0]


@inlined
def take_edges(scratch: Scratch, k: int, dequantised_innovation: int) -> None:
    down, across = DOWN[k], ACROSS[k]
    scratch.gaps[down] -= _NEAR_EDGE[across] * dequantised_innovation
    scratch.gaps[8 + across] -= _NEAR_EDGE[down] * dequantised_innovation
    scratch.border[RIGHT + down] += _FAR_EDGE[across] * dequantised_innovation
    scratch.border[BOTTOM + across] += _FAR_EDGE[down] * dequantised_innovation


@inlined
def learn(weights: Weights, scratch: Scratch, k: int, error: int, spread: int) -> None:
    """Normalised least mean squares. Noisy and outlying coefficients teach the value's weights less."""
    rate = int64(_RATES[min(weights.uses[k], len(_RATES) - 1)])
    weights.uses[k] += 1
    noise = 20 * spread * spread + 6 * error * error + 256
    _adjust(weights.value[k], scratch.value_inputs, VALUE_INPUTS, 168 * rate * error, noise, -_LARGEST_WEIGHT)
    _adjust(
        weights.spread[k],
        scratch.spread_inputs,
        SPREAD_INPUTS,
        16 * rate * min(abs(error) - spread, 4 * spread),
        0,
        0,
    )


@inlined
def _adjust(weights: Numbers, inputs: Numbers, count: int, pull: int, energy: int, least: int) -> None:
    for index in range(count):
        energy += inputs[index] * inputs[index]
    step = (pull << 16) // energy
    for index in range(count):
        weights[index] = max(least, min(weights[index] + (step * inputs[index] >> 16), _LARGEST_WEIGHT))
