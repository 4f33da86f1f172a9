"""Simulated ultrasound loops whose parts are known, for tests and benchmarks."""

from dataclasses import dataclass

import cv2
import numpy as np

from workers.ultrasound.samples import speckle


@dataclass(frozen=True)
class Echo:
    """RGB frames, and a mask for each part of the screen."""

    frames: np.ndarray
    sector: np.ndarray
    chamber: np.ndarray
    flow: np.ndarray
    text: np.ndarray
    ecg: np.ndarray

    @property
    def grey(self):
        return np.stack([cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in self.frames])


def echo(frames=8, rows=256, columns=384, *, seed=0):
    """A sector with a black chamber and colour flow, lettering to its left, and an ECG with a cursor."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:rows, :columns]
    across, down = x - 0.64 * columns, y - 4.0
    sector = (np.hypot(across, down) < 0.72 * rows) & (np.abs(across) < 0.75 * down)
    chamber = np.hypot(across + 0.07 * columns, y - 0.5 * rows) < 0.11 * rows
    flow = np.hypot(across - 0.12 * columns, y - 0.48 * rows) < 0.07 * rows
    text, ecg = _lettering(rows, columns), _ecg(rows, columns)
    tissue = speckle(random, (rows, columns), 1.0)
    loop = np.zeros((frames, rows, columns, 3), np.uint8)
    for index, frame in enumerate(loop):
        moved = np.roll(tissue, round(4 * np.sin(index / 2)), 1) + 0.4 * speckle(random, (rows, columns), 1.0)
        frame[:] = (np.clip(110 + 22 * moved, 0, 255) * (sector & ~chamber))[..., None]
        speed = np.clip(170 + 12 * speckle(random, (rows, columns), 2.5), 0, 255)
        frame[flow] = (speed[flow, None] * ([1, 0.2, 0.1] if index % 4 < 2 else [0.1, 0.3, 1])).astype(
            np.uint8
        )
        frame[text], frame[ecg] = 230, (40, 220, 120)
        frame[round(0.87 * rows) : rows - 4, 12 + 3 * index % (columns // 2)] = 255
    return Echo(loop, sector, chamber, flow, text, ecg)


def _lettering(rows, columns):
    ink = np.zeros((rows, columns), np.uint8)
    for line, words in enumerate(["3.5MHz", "G 64%", "MI 0.9", "16 cm", "TIS 0.4"]):
        cv2.putText(ink, words, (4, 20 + 18 * line), cv2.FONT_HERSHEY_SIMPLEX, 0.45, 255, 1)
    return ink > 100


def _ecg(rows, columns):
    ink = np.zeros((rows, columns), np.uint8)
    x = np.arange(10, round(0.6 * columns))
    y = 0.96 * rows - 0.08 * rows * np.exp(-(((x % 70 - 35) / 2.5) ** 2))
    cv2.polylines(ink, [np.stack([x, y], 1).round().astype(np.int32)], False, 255, 2)
    return ink > 0
