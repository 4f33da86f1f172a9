"""A run's noise, and the coding error that hides in it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.util import view_as_blocks

from workers.imaging.angiography.summary import Mask

ADDED_NOISE = 0.05  # the most by which the error may raise the noise's deviation
TILE = 32  # pixels; its noise is then known to a few percent
LAG = 3  # pixels between the values that are compared, as detectors blur noise
QUIET_SHARE = 0.1  # noise varies with dose, so the figure is one that all but this share of tiles exceed
MOST_CLIPPED = 0.05  # of a tile, at the frame's least or greatest value; more hides its noise
FEWEST_TILES = 4
_TRIMMED = 0.9  # the largest tenth of the differences may be edges; without it, normal noise has
_TRIMMED_DEVIATION = 0.789  # this share of its deviation


def noise_deviation(pairs: Sequence[Sequence[NDArray[Any]]], field: Mask) -> float:
    """In the quiet parts of the field, in the quietest of some frames; 0 if it cannot be measured.

    Each of `pairs` is a frame, with the next one if there is any. Fine anatomy passes for noise within a
    frame, and motion does between frames, so the smaller of the two counts.
    """
    inside = np.asarray(_tiles(field).all(axis=1))
    deviations = (_quiet_deviation(pair, inside) for pair in pairs)
    return min((each for each in deviations if each is not None), default=0.0)


def hidden_error(noise: float) -> int:
    """The largest bound n whose errors, even from -n to n with variance n(n + 1) / 3, hide in the noise."""
    variance = ((1 + ADDED_NOISE) ** 2 - 1) * noise**2
    return math.floor((math.sqrt(1 + 12 * variance) - 1) / 2)


def _quiet_deviation(pair: Sequence[NDArray[Any]], inside: Mask) -> float | None:
    frame = pair[0].astype(np.float32)
    tiles = _tiles(frame)
    clipped = ((tiles == frame.min()) | (tiles == frame.max())).mean(axis=1) > MOST_CLIPPED
    usable = inside & ~clipped & (np.ptp(tiles, axis=1) > 0)
    if usable.sum() < FEWEST_TILES:
        return None
    deviations = _deviations(tiles[usable])
    if len(pair) > 1 and not np.array_equal(pair[0], pair[1]):  # a repeated frame says nothing
        change = _tiles(frame - pair[1])[usable]
        deviations = np.minimum(deviations, _deviations(change) / math.sqrt(2))
    return float(np.quantile(deviations, QUIET_SHARE))


def _tiles(image: NDArray[Any]) -> NDArray[Any]:
    """(tiles, pixels), without those that the image's border cuts."""
    rows, columns = (length - length % TILE for length in image.shape)
    if not rows or not columns:
        return np.zeros((0, TILE * TILE), image.dtype)
    return np.asarray(view_as_blocks(image[:rows, :columns], (TILE, TILE))).reshape(-1, TILE * TILE)


def _deviations(tiles: NDArray[Any]) -> NDArray[Any]:
    """From second differences down and across, which are blind to slopes and to edges along either axis."""
    rough = tiles.reshape(-1, TILE, TILE)
    for _ in range(2):
        rough = (rough[:, : -2 * LAG] - 2 * rough[:, LAG:-LAG] + rough[:, 2 * LAG :]).swapaxes(1, 2)
    squares = np.square(rough).reshape(len(tiles), -1)
    kept = round(_TRIMMED * squares.shape[1])
    return np.asarray(
        np.sqrt(np.partition(squares, kept, axis=1)[:, :kept].mean(axis=1)) / (6 * _TRIMMED_DEVIATION)
    )
