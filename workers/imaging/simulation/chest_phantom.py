"""A made-up chest with a vessel tree that fills with contrast, for the simulator to collimate."""

import cv2
import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
DRAWN_SIZE = 1024


def phantom(rng: np.random.Generator, *, size: int, frames: int) -> Image:
    """The share of the beam that passes, 0 to 1, as (frames, size, size)."""
    body = 0.55 + 0.13 * clouds(rng, DRAWN_SIZE, 4) + 0.025 * clouds(rng, DRAWN_SIZE, 24)
    bones = _ribs(rng) + _spine(rng)
    body += bones * (1 + 0.12 * clouds(rng, DRAWN_SIZE, 160))
    segments = _tree(rng)
    run = [np.exp(-body - _vessels(segments, filled=(n + 2) / (frames + 1))) for n in range(frames)]
    return np.stack([cv2.resize(f, (size, size), interpolation=cv2.INTER_AREA) for f in run])


def clouds(rng: np.random.Generator, size: int, cells: int) -> Image:
    """Smooth noise of about unit deviation, with `cells` bumps across."""
    coarse = rng.standard_normal((cells, cells), dtype=np.float32)
    return np.asarray(cv2.resize(coarse, (size, size), interpolation=cv2.INTER_CUBIC), np.float32)


def _ribs(rng: np.random.Generator) -> Image:
    canvas = np.zeros((DRAWN_SIZE, DRAWN_SIZE), np.float32)
    for top in range(int(rng.integers(-60, 40)), DRAWN_SIZE, 165):
        for thickness, depth in ((58, 0.19), (40, 0.13)):
            cv2.ellipse(canvas, (330, top + 330), (900, 330), 6, 180, 360, (depth,), thickness)
    return np.asarray(cv2.GaussianBlur(canvas, (0, 0), 4), np.float32)


def _spine(rng: np.random.Generator) -> Image:
    canvas = np.zeros((DRAWN_SIZE, DRAWN_SIZE), np.float32)
    left = int(rng.integers(230, 330))
    cv2.rectangle(canvas, (left + 10, 0), (left + 150, DRAWN_SIZE), (0.2,), -1)
    for top in range(int(rng.integers(-100, 0)), DRAWN_SIZE, 135):
        cv2.rectangle(canvas, (left + 12, top + 12), (left + 148, top + 100), (0.4,), 24)
        cv2.rectangle(canvas, (left + 12, top + 12), (left + 148, top + 100), (0.32,), -1)
    return np.asarray(cv2.GaussianBlur(canvas, (0, 0), 6), np.float32)


def _tree(rng: np.random.Generator) -> list[tuple[float, ...]]:
    """Short straight pieces: both ends, the width, and the distance from the root."""
    segments: list[tuple[float, ...]] = []
    tips = [(rng.uniform(420, 520), 0.0, np.pi / 2, 22.0, 0.0)]
    while tips:
        x, y, heading, width, travelled = tips.pop()
        bend = 0.0
        for _ in range(int(rng.uniform(0.7, 1.3) * (8 + width))):
            bend = 0.8 * bend + rng.normal(0, 0.04)
            heading += bend
            end = (x + 7 * np.cos(heading), y + 7 * np.sin(heading))
            segments.append((x, y, *end, width, travelled))
            (x, y), travelled = end, travelled + 7
        if width > 3.5:
            turn = rng.choice([-1, 1]) * rng.uniform(0.5, 1.0)
            tips.append((x, y, 0.7 * heading + 0.3 * np.pi / 2 - turn / 3, width * 0.8, travelled))
            tips.append((x, y, heading + turn, width * 0.58, travelled))
    return segments


def _vessels(segments: list[tuple[float, ...]], *, filled: float) -> Image:
    canvas = np.zeros((DRAWN_SIZE, DRAWN_SIZE), np.float32)
    front = filled * max(segment[-1] for segment in segments)
    for x0, y0, x1, y1, width, travelled in sorted(segments, key=lambda segment: segment[4]):
        if travelled < front:
            depth = (0.16 + 0.035 * width) * min(1, (front - travelled) / 90)
            cv2.line(canvas, (round(x0), round(y0)), (round(x1), round(y1)), (depth,), round(width))
    return np.asarray(cv2.GaussianBlur(canvas, (0, 0), 1.6), np.float32)
