"""Simulated ultrasound loops whose parts are known, for tests and benchmarks."""

from dataclasses import dataclass

import cv2
import numpy as np

from workers.imaging.ultrasound.texture import speckle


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


@dataclass(frozen=True)
class Carotid:
    """RGB frames, and each frame's true plaque."""

    frames: np.ndarray
    plaque: np.ndarray
    outline: np.ndarray  # of the first frame, as (x, y) corners


def carotid(frames=25, rows=288, columns=352, *, flow=False, sway=6, brightness=95, seed=0):
    """A long axis with a plaque on the far wall. All of it sways and stretches with a beat of 25 frames."""
    random = np.random.default_rng(seed)
    y, x = np.mgrid[:rows, :columns].astype(np.float32)
    near, far, centre = 0.3 * rows, 0.62 * rows, 0.5 * columns
    plaque = (np.hypot((x - centre) / (0.16 * columns), (y - far) / (0.14 * rows)) < 1) & (y < far)
    lumen = (y > near) & (y < far) & ~plaque
    walls = (np.abs(y - near + 5) <= 5) | (np.abs(y - far - 5) <= 5)
    level = cv2.GaussianBlur(np.select([plaque, lumen, walls], [brightness, 6.0, 185], 70), (0, 0), 1)
    tissue = level * (1 + 0.25 * speckle(random, (rows, columns), 1.1))
    loop, truth = np.zeros((frames, rows, columns, 3), np.uint8), np.zeros((frames, rows, columns), bool)
    for index in range(frames):
        beat = np.sin(2 * np.pi * index / 25)
        places = (
            (x - 1.5 * sway * beat).astype("f4"),
            (far + (y - far) / (1 + 0.08 * beat) - sway * beat).astype("f4"),
        )
        moved, blood, solid = (
            cv2.remap(part.astype("f4"), *places, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
            for part in (tissue, lumen, plaque)
        )
        loop[index] = (moved * (1 + 0.1 * speckle(random, (rows, columns), 1.1))).clip(0, 255)[..., None]
        loop[index][(blood > 0.99) & flow] = (200, 30, 20)
        truth[index] = solid > 0.5
    (border,), _ = cv2.findContours(plaque.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    return Carotid(loop, truth, cv2.approxPolyDP(border, 2, True).reshape(-1, 2))
