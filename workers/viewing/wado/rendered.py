"""Frames as JPEG, PNG or GIF, through a window and fitted to a viewport (PS3.18 8.3.5)."""

import io
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import GifImagePlugin, Image

from workers.codecs.base import PALETTE
from workers.dicom.presentation.cine import timing_of
from workers.dicom.presentation.display import Display
from workers.viewing.open_images import MAX_PIXELS
from workers.viewing.wado import frames
from workers.viewing.wado.models import CodedFrame, NotAvailableError, OutsideImageError, Rendering, Viewport
from workers.viewing.wado.stored_file import StoredFile, opened

_LONGEST_JPEG_SIDE = 65_500
_UNTIMED_FRAME_MS = 100
_GIF_FRAME_MS = (20, 60_000)
"""Browsers slow a shorter one down to 100 ms."""
_GIF_ENDLESS_LOOP = b"\x21\xff\x0bNETSCAPE2.0\x03\x01\0\0\0"


def picture(path: Path, index: int, media_type: str, rendering: Rendering, held: CodedFrame | None) -> bytes:
    with opened(path) as file:
        image, output = _image(file, index, rendering, held), io.BytesIO()
    if media_type == "image/jpeg":
        if max(image.size) > _LONGEST_JPEG_SIDE:
            raise NotAvailableError("the picture is too long for JPEG; name a viewport")
        image.save(output, "JPEG", quality=rendering.quality, subsampling="4:4:4")
    elif media_type == "image/png":
        image.save(output, "PNG", compress_level=1)
    else:
        image.save(output, "GIF")
    return output.getvalue()


def animation_frame(
    path: Path, index: int, first: bool, rendering: Rendering, held: CodedFrame | None
) -> bytes:
    """One frame of an animated GIF, with a palette of its own. A semicolon must follow the last."""
    with opened(path) as file:
        image, timing = (
            _image(file, index, rendering, held),
            timing_of(file.instance, file.instance.frame_count),
        )
    step_ms = timing.steps_ms[min(index, len(timing.steps_ms) - 1)] if timing else _UNTIMED_FRAME_MS
    duration = round(float(np.clip(step_ms, *_GIF_FRAME_MS)), -1)
    indexed = image.quantize(method=Image.Quantize.FASTOCTREE) if image.mode == "RGB" else image.convert("P")
    header = b"GIF89a" + struct.pack("<HH3x", *image.size) + _GIF_ENDLESS_LOOP if first else b""
    return header + b"".join(GifImagePlugin.getdata(indexed, duration=duration, include_color_table=True))


def _image(file: StoredFile, index: int, rendering: Rendering, held: CodedFrame | None) -> Image.Image:
    image = Image.fromarray(_shown(file, index, rendering, held))
    return _fitted(image, rendering.viewport) if rendering.viewport else image


def _shown(file: StoredFile, index: int, rendering: Rendering, held: CodedFrame | None) -> NDArray[np.uint8]:
    if floats := frames.float_frames(file):
        return file.grayscale.picture(floats.frame(file, index), index, rendering.window)
    fmt, display = file.image.format, Display(file.image)
    if fmt.rows * fmt.columns > MAX_PIXELS:
        raise NotAvailableError(f"a frame has more than {MAX_PIXELS:,} pixels, the most that is rendered")
    values = frames.decoded(file, index, held)
    if fmt.samples == 1 and fmt.photometric != PALETTE:
        return file.grayscale.picture(display.stored_values(values), index, rendering.window)
    return display.picture(values)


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
