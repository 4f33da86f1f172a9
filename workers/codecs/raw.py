"""Frames that are stored as plain samples: native, encapsulated uncompressed, or deflated."""

import zlib

import numpy as np

from workers.codecs.base import CodecError, Frame, PixelFormat


def stored_bits(fmt: PixelFormat) -> int:
    """The size of one frame. One-bit frames need not end on a byte."""
    samples = 2 if _shares_chroma(fmt) else fmt.samples
    return fmt.rows * fmt.columns * samples * fmt.bits_allocated


def _shares_chroma(fmt: PixelFormat) -> bool:
    return fmt.photometric == "YBR_FULL_422" and fmt.samples == 3


def decode(data: bytes, fmt: PixelFormat, first_bit: int = 0) -> Frame:
    """Little-endian samples as a frame. Chroma that two pixels share is given to both."""
    if 8 * len(data) < first_bit + stored_bits(fmt):
        raise CodecError("a frame is cut short")
    count = stored_bits(fmt) // fmt.bits_allocated
    if fmt.bits_allocated == 1:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
        return bits[first_bit : first_bit + count].reshape(fmt.shape)
    samples = np.frombuffer(data, fmt.dtype, count)
    if _shares_chroma(fmt):
        return samples.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]].reshape(fmt.shape)  # PS3.3 C.7.6.3.1.2
    if fmt.planar and fmt.samples > 1:
        return np.ascontiguousarray(samples.reshape(fmt.samples, fmt.rows, fmt.columns).transpose(1, 2, 0))
    return samples.reshape(fmt.shape)


def decode_deflated(data: bytes, fmt: PixelFormat) -> Frame:
    return decode(zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, fmt.frame_bytes), fmt)
