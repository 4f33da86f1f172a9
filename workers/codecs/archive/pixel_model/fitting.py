"""The weights that the fast model sends for a plane. Only the encoder runs this, so it may use floats."""

import numpy as np

from workers.codecs.archive.pixel_model.planes import Plane, Taps, Words

FRACTION_BITS = 8
ONE = 1 << FRACTION_BITS
BITS = 11
LIMIT = 1 << BITS - 1
"""Weights lie within this, either side of 0, so that 32 taps of 16 bits sum to 32 bits."""

_PROBES, _SAMPLES = 1 << 15, 1 << 12
_ROUNDS = 3


def weights(plane: Plane, taps: Taps) -> Words:
    """By least squares, reweighted towards small errors. They sum to `ONE` here, and to 0 in a reference."""
    offsets, sources = taps.T
    is_first = np.diff(sources, prepend=-1) > 0
    first_of = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    places = _busy_pixels(plane)
    values = plane.levels[places[:, None] + offsets]
    terms = (values - values[:, first_of]).astype(np.float64)
    wanted = plane.levels[places] - values[:, 0]
    trust = 1 / (1 + np.abs(terms).mean(axis=1)) ** 2
    errors = np.zeros(len(places))
    for _ in range(_ROUNDS):
        weighted = terms.T * (trust / (0.2 + np.abs(errors) * np.sqrt(trust)))
        solution = np.linalg.solve(weighted @ terms + np.eye(len(taps)), weighted @ wanted)
        errors = wanted - terms @ solution
    rounded = np.rint(solution * ONE)
    rounded[0] += ONE
    np.subtract.at(rounded, first_of[~is_first], rounded[~is_first])
    return np.array(np.clip(rounded, -LIMIT, LIMIT - 1), np.int32)


def _busy_pixels(plane: Plane) -> Taps:
    """A sample of those that the predictor is used for: not blank, not as in a reference, not masked."""
    count = plane.rows * plane.columns
    chosen = np.arange(count) if count <= _PROBES else np.random.default_rng(0).integers(count, size=_PROBES)
    places = plane.start + chosen // plane.columns * plane.stride + chosen % plane.columns
    levels, west, north = plane.levels, places - 1, places - plane.stride
    busy = plane.inside[places - plane.origin]
    for distance in (-1, *plane.references[: 2 if plane.channel else 1]):
        busy &= (levels[west] != levels[west + distance]) | (levels[north] != levels[north + distance])
    found: Taps = places[busy]
    return found[:: len(found) // _SAMPLES + 1]
