"""The texture region of Wu et al. (2016): block features, nearest neighbour, and the one-quarter rule."""

from collections.abc import Iterable
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import BLOCK, Mask, split, spread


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


# The size of the training set in Wu et al. (2016).
TISSUE_BLOCKS = 1332
EMPTY_BLOCKS = 488


def training_blocks() -> tuple[NDArray[np.uint8], Mask]:
    """Blocks as (n, 64) grey values, and whether each shows tissue."""
    random = np.random.default_rng(2016)
    blocks = [_tissue(random) for _ in range(TISSUE_BLOCKS)] + [_empty(random) for _ in range(EMPTY_BLOCKS)]
    values = np.rint(blocks).clip(0, 255).astype(np.uint8).reshape(len(blocks), -1)
    return values, np.arange(len(blocks)) < TISSUE_BLOCKS


def speckle(random: np.random.Generator, shape: tuple[int, int], grain: float) -> NDArray[np.float64]:
    """Log-compressed Rayleigh speckle of mean 0 and deviation 1, with grains wider than they are deep."""
    scatterers = random.normal(size=(*shape, 2))
    echo = np.asarray(cv2.GaussianBlur(scatterers, (0, 0), sigmaX=2 * grain, sigmaY=grain))
    envelope = np.log(np.hypot(echo[..., 0], echo[..., 1]))
    return np.asarray((envelope - envelope.mean()) / envelope.std())


def _tissue(random: np.random.Generator) -> NDArray[np.float64]:
    """From a chamber's faint clutter to a bright wall."""
    level = float(np.exp(random.uniform(np.log(3), np.log(235))))
    contrast = 0.8 + level * random.uniform(0.02, 0.4)
    return level + contrast * speckle(random, (BLOCK, BLOCK), random.uniform(0.4, 1.5))


def _empty(random: np.random.Generator) -> NDArray[np.float64]:
    """The screen's background, mostly near black, at times with the ripple of a frame grabber."""
    level = random.integers(0, 32 if random.random() < 0.6 else 256)
    return level + random.normal(0, random.choice([0, 0, 0.25, 0.5]), (BLOCK, BLOCK))
