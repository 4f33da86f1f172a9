"""Ranking encoders for an instance by coding a small sample of it."""

from collections.abc import Sequence

import numpy as np

from workers.codecs import registry
from workers.codecs.base import CodecError, Frame, FrameEncoder, PixelFormat
from workers.dicom.pixels import Frames

_BAND_ROWS = 32
_SAMPLE_SHARE = 1 / 16
_SAMPLE_PIXELS = (1 << 15, 1 << 19)
_SAMPLE_FRAMES = 3
_HEAD_START = {"jpegls": 0.98}
"""A sample cannot settle a near tie, and JPEG-LS is several times faster than its rivals."""


def encoders_for(fmt: PixelFormat, codecs: Sequence[str]) -> list[FrameEncoder]:
    names = [name for name in dict.fromkeys(codecs) if name in registry.ENCODERS]
    return [encoder for name in names for encoder in registry.ENCODERS[name](fmt)]


def ranked(encoders: list[FrameEncoder], frames: Frames) -> list[FrameEncoder]:
    """Each codec's best encoder, the likely smallest first. One that fails on the sample comes last."""
    if len(encoders) < 2:
        return encoders
    picture = sample(frames)
    best: dict[str, FrameEncoder] = {}
    for encoder in sorted(encoders, key=lambda encoder: _cost(encoder, picture)):
        best.setdefault(encoder.codec, encoder)
    return list(best.values())


def _cost(encoder: FrameEncoder, picture: Frame) -> float:
    try:
        with registry.codec_errors(encoder.codec):
            return len(encoder.encode(picture)) * _HEAD_START.get(encoder.codec, 1)
    except CodecError:
        return float("inf")


def sample(frames: Frames) -> Frame:
    """Bands of rows, spread from top to bottom and over the run, stacked into one picture."""
    middle = frames[len(frames) // 2]
    rows, columns = middle.shape[:2]
    pixels = np.clip(len(frames) * rows * columns * _SAMPLE_SHARE, *_SAMPLE_PIXELS)
    count = max(4, round(pixels / (columns * _BAND_ROWS)))
    if count * _BAND_ROWS >= rows:
        return middle
    picks = min(len(frames), _SAMPLE_FRAMES)
    chosen = [frames[(2 * pick + 1) * len(frames) // (2 * picks)] for pick in range(picks)]
    tops = [(2 * band + 1) * rows // (2 * count) - _BAND_ROWS // 2 for band in range(count)]
    return np.concatenate([chosen[n * picks // count][top : top + _BAND_ROWS] for n, top in enumerate(tops)])
