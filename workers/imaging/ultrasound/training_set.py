"""The texture classifier's training blocks: simulated from a fixed seed, labelled by how each was made."""

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import BLOCK, Mask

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
