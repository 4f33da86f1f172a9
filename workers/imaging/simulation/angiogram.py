"""Seeded angiograms behind a simulated collimator, whose true field is known."""

from dataclasses import dataclass
from enum import StrEnum

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.imaging.simulation.chest_phantom import Image, clouds, phantom


class Shape(StrEnum):
    CIRCLE = "circle"
    SLOT = "slot"
    OCTAGON = "octagon"
    CUT_CIRCLE = "cut-circle"
    RECTANGLE = "rectangle"
    NONE = "none"


@dataclass(frozen=True)
class Scene:
    """Lengths are in pixels, and levels are shares of the full range of values."""

    shape: Shape = Shape.CUT_CIRCLE
    background: float = 0.35  # the share of the image that lies behind the collimator
    aspect: float = 1.15  # a rectangle's width over its height
    turn_degrees: float = 0.0
    offset: tuple[float, float] = (0.0, 0.0)  # of the field's centre, right and down
    drift: float = 0.0  # how far the blades close between the first frame and the last
    penumbra: float = 2.5  # the deviation of the edge's blur
    scatter: float = 0.08  # the share of the beam that is spread
    scatter_reach: float = 50.0
    pedestal: float = 0.02
    noise: float = 0.008  # the deviation at full brightness; it falls with the root of the signal
    grain: float = 0.0  # the blur that correlates the noise of neighbouring pixels
    dark_edge: float | None = None  # the share of the beam that passes a dense organ on the field's edge
    leak: float = 0.0  # the share of the beam that passes the blades, and shows anatomy through them
    # What the scanner does to the image afterwards:
    enhancement: float = 0.0  # the gain of an unsharp mask, which leaves a dark halo beyond the edge
    lift: float = 0.0  # the level that black is raised to, so that the shadow is grey
    flat_beyond: float | None = None  # the distance from the field at which a ragged border is set to 0
    dark_rim: bool = False  # whether the detector's outermost pixels are dark, with an overshoot beside them
    size: int = 1024
    frames: int = 5
    bits: int = 12


@dataclass(frozen=True)
class Run:
    frames: NDArray[np.uint16]  # (frames, size, size)
    field: NDArray[np.bool_]  # where at least half of the beam passes the blades, in any frame


def simulated_angiogram(*, seed: int = 0) -> NDArray[np.uint16]:
    """Five 12-bit frames of 1024 × 1024: vessels filling with contrast, in a noisy collimator shadow."""
    return simulate(Scene(), seed=seed).frames


def simulate(scene: Scene, *, seed: int = 0, anatomy: Image | None = None) -> Run:
    """Expose `anatomy`, the share of the beam that passes as (frames, size, size), or else a phantom."""
    rng = np.random.default_rng(seed)
    if anatomy is None:
        anatomy = phantom(rng, size=scene.size, frames=scene.frames)
    outside = _distance_outside(scene)
    if scene.dark_edge is not None:
        anatomy = anatomy * _dense_organ(rng, outside, scene.dark_edge)
    closing = np.linspace(0, scene.drift, scene.frames)
    signals = (_expose(rng, scene, anatomy[n], outside + closing[n] <= 0) for n in range(scene.frames))
    frames = [_processed(scene, signal) for signal in signals]
    if scene.flat_beyond is not None:
        ragged = 1 + 0.25 * np.tanh(clouds(rng, scene.size, 24))
        frames = [frame * (outside + closing.min() < scene.flat_beyond * ragged) for frame in frames]
    return Run(np.stack(frames), outside + closing.min() <= 0)


def _distance_outside(scene: Scene) -> Image:
    """About how far each pixel lies outside the field; negative inside."""
    axis = np.arange(scene.size, dtype=np.float32) - (scene.size - 1) / 2
    right, down = axis[None, :] - scene.offset[0], axis[:, None] - scene.offset[1]
    cos, sin = np.cos(np.radians(scene.turn_degrees)), np.sin(np.radians(scene.turn_degrees))
    x, y = np.abs(right * cos + down * sin), np.abs(down * cos - right * sin)
    match scene.shape:
        case Shape.CIRCLE:
            reach = np.hypot(x, y)
        case Shape.SLOT:
            reach = x
        case Shape.OCTAGON:
            reach = np.maximum(np.maximum(x, y), (x + y) / np.sqrt(2))
        case Shape.CUT_CIRCLE:
            reach = np.maximum(np.hypot(x, y), 1.2 * y)
        case Shape.RECTANGLE:
            reach = np.maximum(x, scene.aspect * y)
        case Shape.NONE:
            return np.full(x.shape, -scene.size, np.float32)
    return np.asarray(reach - np.quantile(reach[::3, ::3], 1 - scene.background), np.float32)


def _dense_organ(rng: np.random.Generator, outside: Image, passes: float) -> Image:
    size = len(outside)
    edge = np.argwhere(np.abs(outside) < 1)
    row, column = rng.choice(edge) if len(edge) else (rng.integers(size), 0)
    organ = np.zeros(outside.shape, np.float32)
    axes = (int(size * rng.uniform(0.12, 0.3)), int(size * rng.uniform(0.08, 0.16)))
    cv2.ellipse(organ, (int(column), int(row)), axes, rng.uniform(0, 180), 0, 360, (1.0,), -1)
    blurred = cv2.GaussianBlur(organ, (0, 0), rng.uniform(2, 10) * size / 1024)
    return np.asarray(1 - (1 - passes) * blurred, np.float32)


def _expose(rng: np.random.Generator, scene: Scene, anatomy: Image, opening: NDArray[np.bool_]) -> Image:
    passed = cv2.GaussianBlur(opening.astype(np.float32), (0, 0), max(scene.penumbra, 0.01))
    beam = anatomy * np.maximum(passed, scene.leak)
    small = cv2.resize(beam, None, fx=1 / 4, fy=1 / 4, interpolation=cv2.INTER_AREA)
    spread = cv2.resize(cv2.GaussianBlur(small, (0, 0), scene.scatter_reach / 4), beam.shape)
    signal = scene.pedestal + beam + scene.scatter * spread
    noise = cv2.GaussianBlur(rng.standard_normal(beam.shape, np.float32), (0, 0), max(scene.grain, 0.01))
    signal += noise * (scene.noise / noise.std()) * np.sqrt(signal + 0.05)
    return np.asarray(signal, np.float32)


def _processed(scene: Scene, signal: Image) -> NDArray[np.uint16]:
    if scene.enhancement:
        from skimage import filters  # slow to load

        signal = filters.unsharp_mask(signal, scene.size / 64, scene.enhancement, preserve_range=True)
    if scene.dark_rim:
        for side in (signal, signal[::-1], signal.T, signal.T[::-1]):
            side[:2] *= np.array([[0.7], [1.1]], np.float32)
    signal = scene.lift + (1 - scene.lift) * signal
    top = 2**scene.bits - 1
    return np.asarray(np.clip(np.rint(signal * top), 0, top), np.uint16)
