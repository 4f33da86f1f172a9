"""The texture region of Wu et al. (2016): block features, nearest neighbour, and the one-quarter rule."""

from collections.abc import Iterable
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import BLOCK, Mask, split, spread
from workers.imaging.ultrasound.training_set import training_blocks


def features(blocks: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Mean, standard deviation and entropy in bits (eq. 1-3): (..., pixels) becomes (..., 3)."""
    size = blocks.shape[-1]
    ordered = np.sort(blocks.reshape(-1, size), axis=1, kind="stable")
    # scikit-image's shannon_entropy takes one block at a time, and about 1,000 times as long.
    # Sorted, each grey value is one run, whose length is its count in the histogram.
    starts_run = np.ones(ordered.shape, bool)
    starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(starts_run)
    shares = np.diff(starts, append=ordered.size) / size
    entropy = np.bincount(starts // size, weights=-shares * np.log2(shares))
    return np.stack([ordered.mean(1), ordered.std(1), entropy], -1).reshape(*blocks.shape[:-1], 3)


def classify(luma: NDArray[np.uint8]) -> Mask:
    """Which 8 × 8 blocks of a frame are textured."""
    samples, scale, labels = _classifier()
    vectors = (features(split(luma)) / scale).astype(np.float32)
    listed = vectors.reshape(-1, vectors.shape[-1])
    differs = np.append(True, (listed[1:] != listed[:-1]).any(1))  # a blank screen is long runs of one block
    # Each against all samples, which is done sooner than SciPy's k-d tree is imported.
    nearest = cv2.batchDistance(listed[differs], samples, -1, normType=cv2.NORM_L2SQR, K=1)[1]
    return np.asarray(labels[np.asarray(nearest, np.intp)[differs.cumsum() - 1].reshape(vectors.shape[:2])])


def quarter_rule(textured: Mask, unit: int) -> Mask:
    """Eq. 4: a coding unit `unit` pixels wide is in the region if a quarter of its blocks are.

    Takes and returns one value for each 8 × 8 block. A unit at the edge counts only the blocks it has.
    """
    across = unit // BLOCK
    padding = [(0, -length % across) for length in textured.shape]
    votes = split(np.pad(textured, padding), across).sum(-1)
    voters = split(np.pad(np.ones_like(textured), padding), across).sum(-1)
    return spread(4 * votes >= voters, textured.shape, across)


def region(frames: Iterable[NDArray[np.uint8]], unit: int) -> Mask:
    """The pixels of the coding units that the rule puts in the region in any frame of a loop."""
    units, shape = np.zeros((), bool), (0, 0)
    for luma in frames:
        units, shape = units | quarter_rule(classify(luma), unit), luma.shape
    return spread(units, shape)


@cache
def _classifier() -> tuple[NDArray[np.float32], NDArray[np.float64], Mask]:
    blocks, labels = training_blocks()
    vectors = features(blocks)
    scale = np.ptp(vectors, axis=0)
    return (vectors / scale).astype(np.float32), scale, labels
