"""JPEG XL (ISO/IEC 18181), by libjxl: lossless coding, and repacking of baseline JPEG."""

from functools import partial

import imagecodecs
import numpy as np

from workers.codecs import jpeg, syntaxes
from workers.codecs.base import (
    GREY,
    CodecError,
    Frame,
    FrameEncoder,
    PixelFormat,
    as_unsigned,
    conformed,
    require_size,
)
from workers.codecs.bindings import libjxl
from workers.codecs.inspection import jpeg_markers

_EFFORT = 5  # 7 takes several times as long, for about one per cent
_REPACKING_EFFORTS = (8, 9)


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    if not fmt.is_one_of(grey_or_palette=GREY, colour=("RGB",)):  # PS3.5 table 8.2.15-1: no palette
        return []
    precision = fmt.bits_allocated if fmt.signed else fmt.precision  # as in JPEG-LS, there is no sign
    return [FrameEncoder("jpegxl", syntaxes.JPEGXL_LOSSLESS, fmt.photometric, partial(_encode, precision))]


def _encode(precision: int, frame: Frame) -> bytes:
    coded = imagecodecs.jpegxl_encode(
        as_unsigned(frame),
        lossless=True,
        effort=_EFFORT,
        bitspersample=precision,
        photometric="gray" if frame.ndim == 2 else "rgb",
        planar=False,
        numthreads=1,
    )
    return bytes(coded)


def decode(data: bytes, fmt: PixelFormat) -> Frame:
    # Handing the decoder its output makes it refuse any other size before it allocates.
    widths = (1,) if fmt.bits_allocated <= 8 else (2, 1)
    for width in widths:
        try:
            decoded = imagecodecs.jpegxl_decode(data, numthreads=1, out=np.empty(fmt.shape, f"u{width}"))
        except ValueError:
            continue
        short = fmt.signed and int(decoded.max()) >> fmt.bits_stored == 0
        return conformed(decoded, fmt, fmt.bits_stored if short else fmt.bits_allocated)
    raise CodecError("a JPEG XL frame has another size or depth than the header says")


def repacking_effort(baseline_jpeg: bytes, fmt: PixelFormat) -> int:
    """The effort that suits a typical frame. The higher one is not always the better."""
    return min(_REPACKING_EFFORTS, key=lambda effort: len(repack(baseline_jpeg, fmt, effort)))


def repack(baseline_jpeg: bytes, fmt: PixelFormat, effort: int) -> bytes:
    header = jpeg_markers.read_header(baseline_jpeg)
    require_size(fmt, header.rows, header.columns, header.samples)
    return libjxl.repack(baseline_jpeg, effort)


def unpack(repacked: bytes) -> bytes:
    """The very bytes that `repack` was given."""
    return bytes(imagecodecs.jpegxl_decode_jpeg(repacked, numthreads=1))


def decode_repacked(data: bytes, fmt: PixelFormat, *, strict: bool = False) -> Frame:
    return jpeg.decode_lossy(unpack(data), fmt, strict=strict)
