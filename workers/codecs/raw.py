"""Frames that are stored as plain samples: native, encapsulated uncompressed, or deflated."""

import zlib

import numpy as np

from workers.codecs.base import CodecError, Frame, PixelFormat

CHROMA_SHARED = ("YBR_FULL_422", "YBR_PARTIAL_422")
"""Two pixels are stored as Y, Y, CB, CR (PS3.3 C.7.6.3.1.2)."""


def stored_bits(fmt: PixelFormat) -> int:
    """The size of one frame. One-bit frames need not end on a byte."""
    samples = 2 if shares_chroma(fmt) else fmt.samples
    return fmt.rows * fmt.columns * samples * fmt.bits_allocated


def shares_chroma(fmt: PixelFormat) -> bool:
    return fmt.photometric in CHROMA_SHARED and fmt.samples == 3 and not fmt.full_chroma


def decode(data: bytes, fmt: PixelFormat, first_bit: int = 0) -> Frame:
    """Little-endian samples as a frame. Chroma that two pixels share is given to both."""
    if 8 * len(data) < first_bit + stored_bits(fmt):
        raise CodecError("a frame is cut short")
    count = stored_bits(fmt) // fmt.bits_allocated
    if fmt.bits_allocated == 1:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
        return bits[first_bit : first_bit + count].reshape(fmt.shape)
    samples = np.frombuffer(data, fmt.dtype, count)
    if shares_chroma(fmt):
        if count % 4:
            raise CodecError("its pixels share chroma in pairs, but their number is odd")
        return samples.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]].reshape(fmt.shape)
    if fmt.planar and fmt.samples > 1:
        return np.ascontiguousarray(samples.reshape(fmt.samples, fmt.rows, fmt.columns).transpose(1, 2, 0))
    return samples.reshape(fmt.shape)


def encode(frame: Frame, fmt: PixelFormat) -> bytes:
    """The reverse of `decode`, for interleaved samples of whole bytes."""
    return (frame.reshape(-1, 6)[:, [0, 3, 1, 2]] if shares_chroma(fmt) else frame).tobytes()


def decode_fragment(data: bytes, fmt: PixelFormat) -> Frame:
    if data[-(-stored_bits(fmt) // 16) * 2 :].strip(b"\0"):
        raise CodecError("a frame holds more pixels than the header says")
    return decode(data, fmt)


def decode_deflated(data: bytes, fmt: PixelFormat) -> Frame:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    return decode_fragment(inflater.decompress(data, 2 * fmt.frame_bytes + 2), fmt)
