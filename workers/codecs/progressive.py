"""JPEG 2000 in quality layers, from lossy to lossless, and previews from the start of such a frame."""

import io
import struct
from functools import partial
from itertools import accumulate

import numpy as np

from workers.codecs import jpeg2000, syntaxes
from workers.codecs.base import CodecError, Frame, FrameEncoder, PixelFormat
from workers.codecs.inspection import jpeg2000_markers
from workers.codecs.registry import codec_errors

LAYER_RATES = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28, 2.56)
"""The bits a pixel at which each lossy layer ends. One more layer makes the frame exact."""

_SMALLEST_LAYER_BYTES = 250  # the headers alone take most of that
_TILE_PART, _PACKET_LENGTHS, _DATA, _END = b"\xff\x90", b"\xff\x58", b"\xff\x93", b"\xff\xd9"


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    if not jpeg2000.carries(fmt) or (fmt.samples, fmt.bits_allocated) == (3, 16):
        return []
    encode = partial(_encode, fmt)
    return [FrameEncoder("jpeg2000", syntaxes.JPEG2000_LOSSLESS, jpeg2000.photometric(fmt), encode)]


def _encode(fmt: PixelFormat, frame: Frame) -> bytes:
    from PIL import Image  # the only binding of OpenJPEG that gives layers with the reversible wavelet

    # It knows only whole unsigned words, but sign and precision act through the level shift alone. So
    # shift the values to where its own shift will centre them, and relabel the result.
    centre = 0 if fmt.signed else 1 << fmt.precision - 1
    words = (frame.astype(np.int32) + (1 << fmt.bits_allocated - 1) - centre).astype(f"u{frame.itemsize}")
    pixels = frame.shape[0] * frame.shape[1]
    rates = [rate for rate in LAYER_RATES if rate * pixels >= 8 * _SMALLEST_LAYER_BYTES]
    ratios = [fmt.samples * fmt.bits_allocated / rate for rate in rates]
    buffer = io.BytesIO()
    try:
        Image.fromarray(words).save(
            buffer,
            "JPEG2000",
            no_jp2=True,
            irreversible=False,
            quality_layers=[*ratios, 0],
            progression="LRCP",
            mct=int(fmt.samples == 3),
            plt=True,
        )
    except OSError as error:
        raise CodecError(f"the JPEG 2000 encoder failed: {error}") from error
    coded = bytearray(buffer.getbuffer())
    for sample in range(fmt.samples):
        coded[jpeg2000_markers.FIRST_COMPONENT + 3 * sample] = (fmt.signed << 7) | (fmt.precision - 1)
    return bytes(coded)


def preview(prefix: bytes, fmt: PixelFormat) -> Frame:
    """The frame at full size, as well as the first bytes of its codestream tell it; exact given them all.

    Raises `CodecError` if they are too few, or if the frame is neither whole nor coded by this module.
    """
    with codec_errors("decoding the preview"):
        whole = prefix.removesuffix(b"\0").endswith(_END) and _DATA in prefix
        return jpeg2000.decode(prefix if whole else completed(prefix), fmt)


def completed(prefix: bytes) -> bytes:
    """A valid codestream: the packets that the prefix holds whole, then empty ones for the rest."""
    tile_part, lengths, start = _layout(prefix)
    ends = list(accumulate(lengths, initial=start))
    held = sum(end <= len(prefix) for end in ends[1:])
    if not held:
        raise CodecError(f"{len(prefix):,} bytes are too few for a preview; this frame needs {ends[1]:,}")
    body = _DATA + prefix[start : ends[held]] + bytes(len(lengths) - held)
    return prefix[:tile_part] + _TILE_PART + struct.pack(">HHLBB", 10, 0, 12 + len(body), 0, 1) + body + _END


def _layout(prefix: bytes) -> tuple[int, list[int], int]:
    """Where the tile part begins, the length of each packet (ITU-T T.800 A.7.3), and where they begin."""
    if not jpeg2000_markers.START.startswith(prefix[:4]):
        raise CodecError("the frame is not JPEG 2000")
    at, tile_part, listed = 2, 0, b""
    while (marker := prefix[at : at + 2]) != _DATA:
        if at + 4 > len(prefix):
            raise CodecError(f"{len(prefix):,} bytes are too few for a preview: they end within the headers")
        end = at + 2 + int.from_bytes(prefix[at + 2 : at + 4], "big")
        tile_part = at if marker == _TILE_PART else tile_part
        listed += prefix[at + 5 : end] if marker == _PACKET_LENGTHS else b""
        at = end
    lengths = [0]
    for byte in listed:
        lengths[-1] = lengths[-1] << 7 | byte & 0x7F
        if byte < 0x80:
            lengths.append(0)
    if len(lengths) < 2:
        raise CodecError("the frame was not coded for previews; the angio-progressive profile does that")
    return tile_part, lengths[:-1], at + 2
