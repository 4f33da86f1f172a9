"""What every codec takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Frame = NDArray[np.integer[Any]]
"""Shape (rows, columns) or (rows, columns, 3), in native byte order."""

GREY = ("MONOCHROME1", "MONOCHROME2")
PALETTE = "PALETTE COLOR"


class CodecError(Exception):
    """A frame could not be coded or decoded."""


@dataclass(frozen=True)
class PixelFormat:
    """The Image Pixel module (PS3.3 C.7.6.3) of one frame."""

    rows: int
    columns: int
    samples: int = 1
    bits_allocated: int = 8
    bits_stored: int = 8
    signed: bool = False
    photometric: str = "MONOCHROME2"
    planar: bool = False
    bare_sign: bool = False
    """Whether the source left the bits above a negative value clear. Frames have them set."""
    full_chroma: bool = False
    """Whether each pixel is stored with its own chroma, although `photometric` says 4:2:2."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns) if self.samples == 1 else (self.rows, self.columns, self.samples)

    @property
    def dtype(self) -> np.dtype[np.integer[Any]]:
        return np.dtype(f"{'i' if self.signed else 'u'}{max(1, self.bits_allocated // 8)}")

    @property
    def frame_bytes(self) -> int:
        """The size of a decoded frame in memory."""
        return self.rows * self.columns * self.samples * self.dtype.itemsize

    @property
    def precision(self) -> int:
        """Bits a sample in a codestream.

        Decoders size their output by this, so it has to need as many bytes as Bits Allocated does.
        """
        return self.bits_stored if self.bits_stored > 8 else self.bits_allocated

    def is_one_of(self, *, grey_or_palette: tuple[str, ...], colour: tuple[str, ...]) -> bool:
        """Whether this is 8- or 16-bit data in one of the given colour models."""
        models = {1: grey_or_palette, 3: () if self.signed else colour}.get(self.samples, ())
        return self.bits_allocated in (8, 16) and self.photometric in models


@dataclass(frozen=True)
class FrameEncoder:
    """One way to code frames of one format, and how the result must be labelled."""

    codec: str
    syntax: str
    photometric: str
    encode: Callable[[Frame], bytes]
    """Takes frames of any number of rows and columns, so that it can be tried on a sample."""
    planar: bool = False
    usual: bool = False
    """Whether this is what other systems write, and so the size to beat."""


def as_unsigned(frame: Frame) -> Frame:
    """The same words, for codecs that know no sign."""
    return np.ascontiguousarray(frame).view(f"u{frame.dtype.itemsize}")


def sign_extended(frame: Frame, bits: int) -> Frame:
    """Two's complement values of `bits` bits, as signed words."""
    words = frame.view(f"i{frame.dtype.itemsize}")
    spare = 8 * frame.dtype.itemsize - bits
    return (words << spare) >> spare if spare > 0 else words


def conformed(decoded: Frame, fmt: PixelFormat, precision: int) -> Frame:
    """A decoder's output in the words that `fmt` describes. `precision` is the codestream's."""
    if decoded.dtype.itemsize > fmt.dtype.itemsize:
        if int(decoded.min()) < np.iinfo(fmt.dtype).min or int(decoded.max()) > np.iinfo(fmt.dtype).max:
            raise CodecError(f"a frame has {precision}-bit values but {fmt.bits_allocated} bits allocated")
        return decoded.astype(fmt.dtype).reshape(fmt.shape)
    words: Frame = decoded.astype(fmt.dtype, copy=False).reshape(fmt.shape)
    if fmt.signed and decoded.dtype.kind == "u":
        return sign_extended(words, max(precision, fmt.bits_stored))
    if not fmt.signed and decoded.dtype.kind == "i":
        return words & fmt.dtype.type((1 << precision) - 1)
    return words


def require_size(fmt: PixelFormat, rows: int, columns: int, samples: int) -> None:
    """Refuse a codestream of another size than the header's, before a decoder allocates for it."""
    if (rows, columns, samples) != (fmt.rows, fmt.columns, fmt.samples):
        raise CodecError(
            f"a frame is coded as {rows} x {columns} x {samples}, "
            f"but the header says {fmt.rows} x {fmt.columns} x {fmt.samples}"
        )
