"""Frames as JPEG, PNG or GIF, through a window and fitted to a viewport (PS3.18 8.3.5)."""

import io
import struct
from collections.abc import Sequence
from itertools import accumulate

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL import GifImagePlugin, Image

from workers.codecs.base import PixelFormat
from workers.dicom.presentation.cine import timing_of
from workers.dicom.presentation.grayscale import Window
from workers.viewing import frames
from workers.viewing.models import File, HeldFrame, NotAvailableError, OutsideImageError, Rendering, Viewport
from workers.viewing.stored_file import opened

_LONGEST_JPEG_SIDE = 65_500
_UNTIMED_FRAME_MS = 100
_GIF_TICK_MS, _GIF_SHORTEST_MS, _GIF_LONGEST_MS = 10, 20, 60_000
"""Browsers slow a frame of less than 20 ms down to 100 ms."""
_GIF_ENDLESS_LOOP = b"\x21\xff\x0bNETSCAPE2.0\x03\x01\0\0\0"


def picture(held: HeldFrame, media_type: str, rendering: Rendering) -> bytes:
    image, output = _image(held, rendering), io.BytesIO()
    if media_type == "image/png":
        return png(np.asarray(image))
    if media_type == "image/gif":
        image.save(output, "GIF")
    elif max(image.size) > _LONGEST_JPEG_SIDE:
        raise NotAvailableError("the picture is too long for JPEG; name a viewport")
    else:
        image.save(output, "JPEG", quality=rendering.quality, subsampling="4:4:4")
    return output.getvalue()


def animation(source: File, indices: Sequence[int]) -> list[tuple[int, tuple[int, int]]]:
    """Return those of these frames that an animated GIF shows, each with its start and end in milliseconds.

    A loop that is faster than browsers play leaves frames out, so that it lasts as long as it should.
    """
    with opened(source) as file:
        timing = timing_of(file.instance, file.instance.frame_count)
    steps = timing.steps_ms if timing else (_UNTIMED_FRAME_MS,)
    durations = (min(steps[min(index, len(steps) - 1)], _GIF_LONGEST_MS) for index in indices)
    *starts, end = (_GIF_TICK_MS * round(ms / _GIF_TICK_MS) for ms in accumulate(durations, initial=0.0))
    shown = [(indices[0], 0)]
    for index, start in zip(indices, starts, strict=True):
        if shown[-1][1] + _GIF_SHORTEST_MS <= start <= end - _GIF_SHORTEST_MS:
            shown.append((index, start))
    ends = [*(start for _, start in shown[1:]), max(end, _GIF_SHORTEST_MS)]
    return [(index, (start, stop)) for (index, start), stop in zip(shown, ends, strict=True)]


def animation_frame(held: HeldFrame, place: tuple[int, int], rendering: Rendering) -> bytes:
    """One frame of an animated GIF, with a palette of its own. A semicolon must follow the last.

    `place` is when the frame appears and when it ends, in milliseconds.
    """
    image, first, duration_ms = _image(held, rendering), place[0] == 0, place[1] - place[0]
    indexed = image.quantize(method=Image.Quantize.FASTOCTREE) if image.mode == "RGB" else image.convert("P")
    header = b"GIF89a" + struct.pack("<HH3x", *image.size) + _GIF_ENDLESS_LOOP if first else b""
    return header + b"".join(GifImagePlugin.getdata(indexed, duration=duration_ms, include_color_table=True))


def png(shown: NDArray[np.uint8]) -> bytes:
    """Code a picture as PNG, for speed and not for size."""
    settings = {"strategy": imagecodecs.PNG.STRATEGY.RLE, "filter": imagecodecs.PNG.FILTER.SUB}
    return bytes(imagecodecs.png_encode(np.ascontiguousarray(shown), level=1, **settings))


def preload() -> None:
    """Load what an archive's first viewer would wait for. Compiled code is loaded at its first call."""
    from workers.codecs.archive import container, pixels  # they load numba
    from workers.codecs.archive.jpeg_model import group

    ramp = np.arange(256, dtype=np.uint8).reshape(16, 16)
    loop, fmt = [bytes(imagecodecs.jpeg8_encode(each)) for each in (ramp, 255 - ramp)], PixelFormat(16, 16)
    group.decode(group.encode(loop, fmt, is_fast=False), fmt)
    for kind in (container.Kind.FAST_PIXELS, container.Kind.PIXELS):
        pixels.decode(container.unpacked(pixels.encode(ramp[None], fmt, kind)), fmt)[0]


def _image(held: HeldFrame, rendering: Rendering) -> Image.Image:
    index, window = held.index, Window(*rendering.window) if rendering.window else None
    with opened(held.file) as file:
        if floats := frames.float_frames(file):
            shown = file.float_grayscale.picture(floats.frame(file, index), index, window)
        else:
            shown = file.display.picture(frames.decoded(file, index, held.cached), index, window)
    image = Image.fromarray(shown)
    return _fitted(image, rendering.viewport) if rendering.viewport else image


def _fitted(image: Image.Image, viewport: Viewport) -> Image.Image:
    left, top = abs(viewport.left), abs(viewport.top)
    right = min(left + abs(viewport.region_width or image.width), image.width)
    bottom = min(top + abs(viewport.region_height or image.height), image.height)
    if right - left < 1 or bottom - top < 1:
        raise OutsideImageError(f"viewport: its region holds no pixel of the {image.width} x {image.height}")
    scale = min(viewport.width / (right - left), viewport.height / (bottom - top))
    size = max(1, round((right - left) * scale)), max(1, round((bottom - top) * scale))
    image = image.resize(size, Image.Resampling.BILINEAR, (left, top, right, bottom))
    if (viewport.region_width or 0) < 0:
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    if (viewport.region_height or 0) < 0:
        image = image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
    return image
