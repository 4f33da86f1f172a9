"""Prediction by weighted least squares, fitted as coding goes to each strip of columns."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive.logistic import exp2, log2
from workers.codecs.archive.pixel_model.planes import SOURCES, Plane, Role, Taps, Words, local_mean, read
from workers.codecs.archive.pixel_model.vectors import dot
from workers.codecs.compiled import inlined

TAP_COUNTS = {  # in the plane itself, and in each reference
    Role(0, has_past=False): (31, 0, 0, 0, 0),
    Role(0, has_past=True): (16, 9, 1, 5, 0),
    Role(1, has_past=False): (18, 13, 0, 0, 0),
    Role(1, has_past=True): (12, 9, 5, 5, 0),
    Role(2, has_past=False): (13, 9, 0, 0, 9),
    Role(2, has_past=True): (11, 9, 1, 1, 9),
}
_TAPS = 31
_TERMS = 32  # the taps, and then what they should have predicted
_STRIP_BITS = 5
_BATCH = 64
_MOST_WEIGHT = 8 << 16
_LEAST_VARIANCE = 32
"""About that of rounding to a level."""
_DECAY_BITS = 3
"""A covariance loses an eighth for each batch."""
_RIDGE = 2048
_SWEEPS = 3


class Predictor(NamedTuple):
    weights: Words
    """For each strip, in 65536ths. The last of each row stays 0."""
    covariances: Words
    """For each strip, and an empty one at either end."""
    batches: NDArray[np.int16]
    """For each strip, the terms of the pixels that are not yet in its covariance."""
    filled: Words
    terms: Words
    means: Words
    system: Words


def predictor(columns: int) -> Predictor:
    strips = (columns >> _STRIP_BITS) + 1
    return Predictor(
        weights=np.zeros((strips, _TERMS), np.int32),
        covariances=np.zeros((strips + 2, _TERMS, _TERMS), np.int32),
        batches=np.zeros((strips, _TERMS, _BATCH), np.int16),
        filled=np.zeros(strips, np.int32),
        terms=np.zeros(_TERMS, np.int32),
        means=np.zeros(SOURCES, np.int32),
        system=np.zeros((_TERMS, _TERMS), np.int32),
    )


@inlined
def predict(state: Predictor, plane: Plane, taps: Taps, at: int, column: int) -> int:
    """Taps count from their source's local mean, so that the weights need not learn the brightness."""
    terms, means = state.terms, state.means
    means[0] = local_mean(plane, at)
    for source in range(1, SOURCES):
        means[source] = local_mean(plane, at + plane.references[source - 1])
    for tap in range(_TAPS):
        terms[tap] = read(plane.positions, at + taps[tap, 0]) - read(means, taps[tap, 1])
    return int(means[0] + (dot(terms, state.weights[column >> _STRIP_BITS], _TERMS) + 32768 >> 16))


@inlined
def learn(state: Predictor, column: int, position: int, error: int, spread: int) -> None:
    """A pixel counts less where errors or taps are large. That also keeps its terms within 13 bits."""
    terms, strip = state.terms, column >> _STRIP_BITS
    terms[_TAPS] = position - state.means[0]
    variance = spread * spread + (error * error >> 4) + (dot(terms, terms, _TERMS) >> 9) + _LEAST_VARIANCE
    gain = exp2(27 * 256 - (log2(variance) >> 1))
    batch, filled = state.batches[strip], read(state.filled, strip)
    for term in range(_TERMS):
        batch[term, np.uint64(filled)] = terms[term] * gain + (1 << 19) >> 20
    state.filled[strip] = (filled + 1) % _BATCH
    if filled + 1 == _BATCH:
        _accumulate(state.covariances[strip + 1], batch)
        _solve(state, strip)


@inlined
def _accumulate(covariance: Words, batch: NDArray[np.int16]) -> None:
    for row in range(_TERMS):
        for column in range(row + 1):
            old = covariance[row, column]
            new = old - (old >> _DECAY_BITS) + (dot(batch[row], batch[column], _BATCH) >> 5)
            covariance[row, column] = covariance[column, row] = new


@inlined
def _solve(state: Predictor, strip: int) -> None:
    """Sweeps of Gauss-Seidel from the last weights, on the covariance of this strip and those beside it."""
    system, weights = state.system, state.weights[strip]
    left, middle, right = state.covariances[strip], state.covariances[strip + 1], state.covariances[strip + 2]
    for row in range(_TAPS):
        for column in range(_TERMS):
            system[row, column] = middle[row, column] + (left[row, column] + right[row, column] >> 2)
        system[row, row] += _RIDGE
    for _ in range(_SWEEPS):
        for row in range(_TAPS):
            residual = (system[row, _TAPS] << 16) - dot(system[row], weights, _TERMS)
            weights[row] = max(-_MOST_WEIGHT, min(weights[row] + residual // system[row, row], _MOST_WEIGHT))
