"""Ranking encoders for an instance by coding a small sample of it."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs import registry
from workers.codecs.base import GREY, CodecError, Frame, FrameEncoder, PixelFormat
from workers.dicom.pixel_data.pixels import Frames
from workers.heartbeat import beat


class Scope(NamedTuple):
    """How much a sample takes: a share of all pixels, within bounds, in square tiles."""

    share: float
    fewest_pixels: int
    most_pixels: int
    tile: int


_GLANCE = Scope(1 / 32, 1 << 14, 1 << 19, tile=64)
_CLOSER_LOOK = Scope(1 / 6, 1 << 17, 1 << 21, tile=128)
_SAMPLE_FRAMES = 4
_GOLDEN = (math.sqrt(5) - 1) / 2
_CLEAR_LEAD = 1.3
"""A lead that the error of a glance does not overturn."""
_HEAD_START = 0.99
"""JPEG-LS is several times faster than its rivals, so it takes a near tie."""


def encoders_for(fmt: PixelFormat, codecs: Sequence[str]) -> list[FrameEncoder]:
    names = [name for name in dict.fromkeys(codecs) if name in registry.ENCODERS]
    return [encoder for name in names for encoder in registry.ENCODERS[name](fmt)]


def on_request(fmt: PixelFormat, codec: str) -> list[FrameEncoder]:
    return registry.ON_REQUEST[codec](fmt) if codec in registry.ON_REQUEST else []


def ranked(encoders: list[FrameEncoder], frames: Frames) -> list[FrameEncoder]:
    """Each codec's best encoder, the likely smallest first. One that fails on the sample comes last.

    A narrow lead is tried on a larger sample, with two exceptions. Where JPEG-LS leads on grey pixels there
    is little to gain. Where it is the only rival, `takes_less` settles the matter afterwards.
    """
    if len(encoders) < 2:
        return encoders

    def costs(some: list[FrameEncoder], scope: Scope) -> dict[FrameEncoder, float]:
        picture = sample(frames, scope)
        sizes = {each: _size(each, picture) * (_HEAD_START if each.usual else 1) for each in some}
        return dict(sorted(sizes.items(), key=lambda pair: pair[1]))

    glance = costs(encoders, _GLANCE)
    order = list(glance)
    close = [encoder for encoder in order if glance[encoder] <= _CLEAR_LEAD * glance[order[0]]]
    settled = all(rival.usual for rival in close[1:]) or (order[0].usual and order[0].photometric in GREY)
    if not settled:
        order[: len(close)] = costs(close, _CLOSER_LOOK)
    best: dict[str, FrameEncoder] = {}
    for encoder in order:
        best.setdefault(encoder.codec, encoder)
    return list(best.values())


def takes_less(encoder: FrameEncoder, frames: Frames, limit_bytes: int) -> bool:
    """Whether all the frames code to less than a size. It stops as soon as they do not."""
    return all(total < limit_bytes for total in accumulate(_size(encoder, frame) for frame in frames))


def _size(encoder: FrameEncoder, picture: Frame) -> float:
    beat()
    try:
        with registry.codec_errors(encoder.codec):
            return len(encoder.encode(picture))
    except CodecError:
        return float("inf")


def sample(frames: Frames, scope: Scope = _GLANCE) -> Frame:
    """Tiles, spread evenly over the picture and the run, stacked into one picture. Small frames go whole."""
    picks = min(len(frames), _SAMPLE_FRAMES)
    indices = [(2 * pick + 1) * len(frames) // (2 * picks) for pick in range(picks)]
    rows, columns = frames[indices[0]].shape[:2]
    pixels = min(max(len(frames) * rows * columns * scope.share, scope.fewest_pixels), scope.most_pixels)
    if 2 * pixels >= rows * columns:
        step = math.ceil(picks * rows * columns / max(pixels, rows * columns))
        return np.concatenate([frames[index] for index in indices[step // 2 :: step]])
    size = min(rows, scope.tile), min(columns, scope.tile)
    count = math.ceil(pixels / math.prod(size))
    turns = (np.arange(pick, count, picks) for pick in range(min(picks, count)))
    return np.concatenate([_tiles(frames[indices[turn[0]]], size, turn) for turn in turns])


def _tiles(frame: Frame, size: tuple[int, int], turns: NDArray[np.intp]) -> Frame:
    """Blank tiles cost every codec next to nothing, so they tell nothing, and are passed over."""
    height, width = size
    down, across = frame.shape[0] // height, frame.shape[1] // width
    grid = frame[: down * height, : across * width].reshape(down, height, across, width, *frame.shape[2:])
    probes = grid[:, ::8, :, ::8].swapaxes(1, 2).reshape(down * across, -1, *frame.shape[2:])
    busy = np.flatnonzero((probes != probes[:, :1]).reshape(len(probes), -1).any(axis=1))
    busy = busy if len(busy) else np.arange(len(probes))
    chosen = np.unique(busy[((turns * _GOLDEN + 0.5) % 1 * len(busy)).astype(int)])
    return np.concatenate([grid[tile // across, :, tile % across] for tile in chosen])
