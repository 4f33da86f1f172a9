"""A seeded ultrasound loop: a speckled sector with a beating chamber, and lettering beside it."""

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.texture import speckle

_FRAMES, _ROWS, _COLUMNS = 8, 320, 384


def simulate(*, seed: int = 0) -> NDArray[np.uint8]:
    """Return grey frames, as (frames, rows, columns)."""
    random, shape = np.random.default_rng(seed), (_ROWS, _COLUMNS)
    down, across = np.indices(shape) - np.reshape([12, _COLUMNS // 2], (2, 1, 1))
    sector = (np.hypot(across, down) < 270) & (np.abs(across) < 0.75 * down)
    tissue, frames = speckle(random, shape, 0.8), []
    for beat in np.sin(np.linspace(0, 2 * np.pi, _FRAMES, endpoint=False)):
        radius = np.hypot(across / 0.7, down - 140) / (48 + 5 * beat)
        level = np.where(radius < 1, 18, 90 + 70 * np.exp(-(((radius - 1.15) / 0.2) ** 2)))
        grain = np.roll(tissue, round(3 * beat), 1) + 0.4 * speckle(random, shape, 0.8)
        frame = (np.clip(level * (1 + 0.22 * grain), 0, 255) * sector).astype(np.uint8)
        for line, text in enumerate(("SIMULATED", "3.5 MHz", "14 cm")):
            cv2.putText(frame, text, (8, 20 + 18 * line), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (230,))
        frames.append(frame)
    return np.stack(frames)
