"""Loads what an archive's first viewer would otherwise wait for."""

import importlib

import imagecodecs
import numpy as np

from workers.codecs.archive.jpeg_model import group
from workers.codecs.base import PixelFormat


def load() -> None:
    """Compiled code is loaded at its first call, so a tiny loop is coded and decoded."""
    for module in ("metadata", "frames", "rendered"):
        importlib.import_module(f"{__package__}.{module}")
    ramp = np.arange(256, dtype=np.uint8).reshape(16, 16)
    frames, fmt = [bytes(imagecodecs.jpeg8_encode(each)) for each in (ramp, 255 - ramp)], PixelFormat(16, 16)
    group.decode(group.encode(frames, fmt, is_fast=False), fmt)
