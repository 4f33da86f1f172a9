"""JPEG-LS (ITU-T T.87), by CharLS. A process that codes much uses `jpegls_encoder` for one component."""

from collections.abc import Sequence
from functools import partial

import imagecodecs

from workers.codecs import syntaxes
from workers.codecs.base import (
    GREY,
    PALETTE,
    CodecError,
    Frame,
    FrameEncoder,
    PixelFormat,
    as_unsigned,
    conformed,
    require_size,
)
from workers.codecs.bindings import charls
from workers.codecs.inspection import jpeg_markers
from workers.codecs.jpegls_encoder import loading

_BY_PLANE, _BY_LINE, _BY_SAMPLE = 0, 1, 2
LOSSY_METHOD = "ISO_14495_1"


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    carried = fmt.is_one_of(grey_or_palette=(*GREY, PALETTE), colour=("RGB",))
    return _encoders(fmt) if carried else []


def ybr_encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    """PS3.5 table 8.2.3-1 has YBR_FULL too, but the ultrasound and photographic modules forbid it."""
    return _encoders(fmt) if fmt.is_one_of(grey_or_palette=(), colour=("YBR_FULL",)) else []


def near_lossless(fmt: PixelFormat, error: int) -> FrameEncoder:
    """For unsigned grey frames. No value decodes further than `error` from its source."""
    coder = partial(encode, fmt.precision, _BY_PLANE, near=error)
    return FrameEncoder("jpegls", syntaxes.JPEGLS_NEAR_LOSSLESS, fmt.photometric, coder)


def largest_error(fmt: PixelFormat) -> int:
    """T.87 C.2.3."""
    return min(255, ((1 << fmt.precision) - 1) // 2)


def _encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    # JPEG-LS knows no sign, and decoders disagree on extending it. Whole words need no extending; nor do
    # values that came without it.
    precision = fmt.bits_allocated if fmt.signed and not fmt.bare_sign else fmt.precision
    # Colour is never coded plane by plane: GDCM takes the planes for interleaved pixels.
    modes = (_BY_PLANE,) if fmt.samples == 1 else (_BY_LINE, _BY_SAMPLE)
    return [
        FrameEncoder(
            "jpegls",
            syntaxes.JPEGLS_LOSSLESS,
            fmt.photometric,
            partial(_encode_quickest, precision, mode),
            usual=mode == modes[0],
        )
        for mode in modes
    ]


def _encode_quickest(precision: int, interleave: int, frame: Frame) -> bytes:
    if ours := loading.encoder_for(frame, precision):
        return ours(as_unsigned(frame), precision)
    return encode(precision, interleave, frame)


def encode(
    precision: int, interleave: int, frame: Frame, thresholds: Sequence[int] = (), *, near: int = 0
) -> bytes:
    """`thresholds` are T1, T2 and T3, with 0 for a default."""
    rows, columns = frame.shape[:2]
    samples = 1 if frame.ndim == 2 else frame.shape[2]
    words = as_unsigned(frame)
    if frame.dtype.kind == "i" and precision < 8 * frame.itemsize:
        words = words & words.dtype.type((1 << precision) - 1)
    return charls.encode(words, (rows, columns, samples), precision, interleave, near, thresholds)


def decode(data: bytes, fmt: PixelFormat) -> Frame:
    header = jpeg_markers.read_header(data)
    require_size(fmt, header.rows, header.columns, header.samples)
    if data.rfind(b"\xff\xd9") < data.find(b"\xff\xda"):
        raise CodecError("a JPEG-LS frame is cut short")  # CharLS takes many seconds to find that out
    return conformed(imagecodecs.jpegls_decode(data), fmt, header.precision)


def shows_loss(data: bytes) -> bool:
    """Whether the first scan's NEAR parameter, the error that it allows, is above zero (T.87 C.2.3)."""
    scans = (
        each.payload for each in jpeg_markers.segments(data) if each.marker == jpeg_markers.START_OF_SCAN
    )
    return any(next(scans, b"")[-3:-2])
