"""JPEG 2000 (ITU-T T.800), by OpenJPEG."""

import struct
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
    conformed,
    require_size,
)

CODESTREAM_START = b"\xff\x4f\xff\x51"
FIRST_COMPONENT = 42
"""Where the SIZ segment lists the components: three bytes each, the first for sign and precision."""
_CODING_STYLE = 0x52


def carries(fmt: PixelFormat) -> bool:
    return fmt.is_one_of(grey_or_palette=(*GREY, PALETTE), colour=("RGB",))  # PS3.5 table 8.2.4-1


def photometric(fmt: PixelFormat) -> str:
    """RGB goes through the reversible colour transform, and is then called YBR_RCT (PS3.5 8.2.4)."""
    return "YBR_RCT" if fmt.photometric == "RGB" else fmt.photometric


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    if not carries(fmt):
        return []
    # Palette indices and the flat graphics of colour screens often code best with no wavelet at all.
    choices = (None,) if fmt.photometric in GREY else (None, 1)
    return [
        FrameEncoder(
            "jpeg2000", syntaxes.JPEG2000_LOSSLESS, photometric(fmt), partial(_encode, fmt.precision, n)
        )
        for n in choices
    ]


def _encode(precision: int, resolutions: int | None, frame: Frame) -> bytes:
    coded = imagecodecs.jpeg2k_encode(
        frame,
        codecformat="j2k",
        reversible=True,
        bitspersample=precision,
        resolutions=resolutions,
        planar=False,
        numthreads=1,
    )
    return bytes(coded)


def checked_precision(data: bytes, fmt: PixelFormat) -> int:
    """The codestream's precision, once its size is known to be the header's. It may be in a JP2 box."""
    start = data.find(CODESTREAM_START)
    if start < 0 or len(data) <= start + FIRST_COMPONENT:
        raise CodecError("a frame does not start as JPEG 2000 does")
    right, bottom, left, top = struct.unpack_from(">4L", data, start + 8)
    samples, depth = struct.unpack_from(">HB", data, start + FIRST_COMPONENT - 2)
    require_size(fmt, bottom - top, right - left, samples)
    return int(depth & 0x7F) + 1


def shows_loss(head: bytes) -> bool:
    """Whether the coding style segment names the irreversible wavelet (T.800 A.6.1)."""
    at = head.find(CODESTREAM_START) + 2
    while at + 14 <= len(head) and head[at] == 0xFF:
        if head[at + 1] == _CODING_STYLE:
            return head[at + 13] == 0
        at += 2 + int.from_bytes(head[at + 2 : at + 4], "big")
    return True


def decode(data: bytes, fmt: PixelFormat) -> Frame:
    precision = checked_precision(data, fmt)
    return conformed(imagecodecs.jpeg2k_decode(data, planar=False, numthreads=1), fmt, precision)
