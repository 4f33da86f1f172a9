"""Uncompressed frames, in any of the layouts of PS3.5 section 8."""

import struct

import numpy as np

from workers.codecs import raw
from workers.codecs.base import Frame, PixelFormat, as_unsigned

_PARAMETERS = struct.Struct("4B")  # arrangement, bits, bytes in a swapped word, leading bits
_INTERLEAVED, _PLANAR, _SHARED_CHROMA = range(3)


def parameters(stored: PixelFormat, bits: int, word_bytes: int, leading_bits: int) -> bytes:
    """`leading_bits` belong to the frame before, which may end inside a byte or a big-endian word."""
    shared = raw.stored_bits(stored) < stored.rows * stored.columns * stored.samples * stored.bits_allocated
    arrangement = _SHARED_CHROMA if shared else _PLANAR if stored.planar else _INTERLEAVED
    return _PARAMETERS.pack(arrangement, bits, word_bytes, leading_bits)


def code(frame: Frame, parameters: bytes) -> bytes:
    arrangement, bits, word_bytes, leading_bits = _PARAMETERS.unpack(parameters)
    words = as_unsigned(frame).reshape(*frame.shape[:2], -1)
    if arrangement == _PLANAR:
        words = words.transpose(2, 0, 1)
    elif arrangement == _SHARED_CHROMA:
        words = words.reshape(-1, 6)[:, [0, 3, 1, 2]]
    if bits == 1:
        data = np.packbits(np.pad(words.ravel(), (leading_bits, 0)), bitorder="little").tobytes()
    else:
        kept = words & words.dtype.type((1 << bits) - 1)
        data = bytes(leading_bits // 8) + kept.astype(kept.dtype.newbyteorder("<"), copy=False).tobytes()
    if word_bytes < 2:
        return data
    whole = np.frombuffer(data, np.uint8, len(data) - len(data) % word_bytes)
    return whole.reshape(-1, word_bytes)[:, ::-1].tobytes()


def low_bits(frame: Frame, precision: int) -> Frame:
    """As a codestream with no sign holds them: shape (rows, columns, samples), in bytes if they fit."""
    if not 2 <= precision <= 16:
        raise ValueError(f"samples cannot have {precision} bits")
    words = frame.astype(np.uint16) & np.uint16((1 << precision) - 1)
    narrowed: Frame = words.astype("u1" if precision <= 8 else "u2", copy=False)
    return narrowed.reshape(*frame.shape[:2], -1)
