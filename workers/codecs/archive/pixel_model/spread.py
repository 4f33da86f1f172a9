"""How large a prediction's error will be: its logarithm is linear in those of the errors nearby."""

from typing import NamedTuple

import numpy as np

from workers.codecs.archive.logistic import exp2, log2
from workers.codecs.archive.pixel_model.planes import Plane, Words, read
from workers.codecs.archive.pixel_model.vectors import add_scaled, dot
from workers.codecs.compiled import inlined

_NEAR, _RING, _WIDE, _REFERENCE, _BRIGHTNESS, _GRADIENT, _CORRECTION, _BIAS = range(8)
_FEATURES = 8
_FIRST_WEIGHTS = (4, 3, 0, 1, 1, 1, 0, 0)  # in 16ths
BANDS = 64
_LEAST, _MOST = 0, 20 * 256
_LEAST_FEATURE = 40
"""Added to each, so that its logarithm is steady where errors are all but none."""
_LEARNING_RATE = 3


class Spread(NamedTuple):
    """Running means are of 16 times the error."""

    weights: Words
    features: Words
    by_column: Words
    """With 3 more before the first, and 4 after the last."""
    by_brightness: Words


def spread(columns: int) -> Spread:
    return Spread(
        weights=np.array(_FIRST_WEIGHTS, np.int32) << 16,
        features=np.zeros(_FEATURES, np.int32),
        by_column=np.zeros(columns + 7, np.int32),
        by_brightness=np.zeros(BANDS, np.int32),
    )


@inlined
def _cross(errors: Words, at: int, one: int, other: int) -> int:
    return (
        read(errors, at - one) + read(errors, at + one) + read(errors, at - other) + read(errors, at + other)
    )


@inlined
def estimate(
    state: Spread, plane: Plane, at: int, column: int, band: int, correction: int
) -> tuple[int, int]:
    """The logarithms of the expected error, and of a rougher guess from the gradient."""
    errors, positions, stride, features = plane.errors, plane.positions, plane.stride, state.features
    above, higher, there = at - stride, at - 2 * stride, at + plane.references[0]
    wide = 0
    for step in range(8):
        wide += read(state.by_column, column + step)
    wide >>= 3
    near = (
        2 * (read(errors, at - 1) + read(errors, above)) + read(errors, above - 1) + read(errors, above + 1)
    )
    ring = read(errors, at - 2) + read(errors, above - 2) + read(errors, above + 2)
    ring += read(errors, higher - 1) + read(errors, higher) + read(errors, higher + 1)
    reference = (
        4 * read(errors, there)
        + 2 * _cross(errors, there, 1, stride)
        + _cross(errors, there, stride - 1, stride + 1)
    )
    north, north_west = read(positions, above), read(positions, above - 1)
    gradient = (
        abs(read(positions, at - 1) - north_west)
        + abs(north - north_west)
        + abs(north - read(positions, above + 1))
    )
    floor = _LEAST_FEATURE + (wide >> 3)
    base = log2(wide + floor)
    features[_NEAR] = log2(3 * near + floor) - base
    features[_RING] = log2(3 * ring + floor) - base
    features[_WIDE] = base - 2048 >> 2
    features[_REFERENCE] = log2(reference + floor) - base
    features[_BRIGHTNESS] = log2(read(state.by_brightness, band) + floor) - base
    features[_GRADIENT] = log2(5 * gradient + floor) - base
    features[_CORRECTION] = log2(16 * abs(correction) + (wide >> 1) + floor) - base
    features[_BIAS] = 256
    expected = max(_LEAST, min(base - 1024 + (dot(features, state.weights, _FEATURES) >> 20), _MOST))
    typical = exp2(expected + 1024)
    return expected, log2(5 * gradient + typical) - 1408


@inlined
def learn(state: Spread, column: int, band: int, expected: int, error: int) -> None:
    typical = exp2(expected + 1024)
    bounded = min(16 * error, 6 * typical + 256)
    state.by_column[column + 3] += bounded - state.by_column[column + 3] >> 3
    state.by_brightness[band] += bounded - state.by_brightness[band] + 32 >> 6
    surprise = min(error * exp2(28 * 256 - expected) >> 20, 1024) - 256
    if expected > _LEAST or surprise > 0:
        add_scaled(state.weights, state.features, surprise * _LEARNING_RATE, _FEATURES)


@inlined
def learn_repeat(state: Spread, column: int) -> None:
    index = np.uint64(column + 3)
    state.by_column[index] = state.by_column[index] * 7 >> 3
