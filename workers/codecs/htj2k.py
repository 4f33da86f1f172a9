"""High-throughput JPEG 2000 (ITU-T T.814), by OpenJPH."""

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

import imagecodecs
import numpy as np

from workers.codecs import jpeg2000, syntaxes
from workers.codecs.base import CodecError, Frame, FrameEncoder, PixelFormat, conformed
from workers.codecs.inspection import jpeg2000_markers

_SMALLEST_RESOLUTION = 64  # PS3.5 10.18.1
_HEADER_BYTES = 64
_HOOK_LOCK = threading.Lock()


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    return _encoders("htj2k", syntaxes.HTJ2K_LOSSLESS, fmt, progressive=False)


def rpcl_encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    """For viewers that fetch one resolution at a time: a tile part each, indexed by TLM markers."""
    return _encoders("htj2k-rpcl", syntaxes.HTJ2K_RPCL, fmt, progressive=True)


def _encoders(codec: str, syntax: str, fmt: PixelFormat, *, progressive: bool) -> list[FrameEncoder]:
    if not jpeg2000.carries(fmt):
        return []
    _resolutions_over_levels()  # OpenJPH fills its tables in its first coding, so no threads may share that
    return [FrameEncoder(codec, syntax, jpeg2000.photometric(fmt), partial(_encode, fmt, progressive))]


def _encode(fmt: PixelFormat, progressive: bool, frame: Frame) -> bytes:
    # The binding takes the precision from the array's type, but PS3.5 8.2.14 wants Bits Stored. The
    # precision acts only through the level shift, so shift here, code as signed, and relabel.
    narrow = fmt.precision < fmt.bits_allocated
    if narrow and not fmt.signed:
        frame = frame.view(np.int16) - np.int16(1 << (fmt.precision - 1))
    levels = max(5, math.ceil(math.log2(max(frame.shape[:2]) / _SMALLEST_RESOLUTION)))
    coded = imagecodecs.htj2k_encode(
        np.ascontiguousarray(frame),
        reversible=True,
        rgb=fmt.samples == 3,
        planar=False,
        resolutions=levels + _resolutions_over_levels(),
        tlm=progressive,
        tilepart=imagecodecs.HTJ2K.TILEPART.RESOLUTIONS if progressive else None,
    )
    if not narrow:
        return bytes(coded)
    header, rest = bytearray(coded[:_HEADER_BYTES]), memoryview(coded)[_HEADER_BYTES:]
    for sample in range(fmt.samples):
        header[jpeg2000_markers.FIRST_COMPONENT + 3 * sample] = (fmt.signed << 7) | (fmt.precision - 1)
    return b"".join((header, rest))


@cache
def _resolutions_over_levels() -> int:
    """Older bindings take `resolutions` for the number of decompositions, and newer ones for one more."""
    asked = 3
    coded = imagecodecs.htj2k_encode(np.zeros((16, 16), np.uint8), reversible=True, resolutions=asked)
    return asked - jpeg2000_markers.read_header(bytes(coded)).decompositions


def decode(data: bytes, fmt: PixelFormat) -> Frame:
    header = jpeg2000.checked_header(data, fmt)
    bare = data[header.start :]
    if jpeg2000_markers.image_end(bare) is None:  # OpenJPH takes missing data for zeros, and says nothing
        raise CodecError("an HTJ2K frame is cut short")
    with _swallowed_errors() as errors:
        try:
            decoded = imagecodecs.htj2k_decode(bare, planar=False)
        except RuntimeError as error:
            errors.append(error)
    if errors:
        raise CodecError("an HTJ2K frame is damaged")
    return conformed(decoded, fmt, header.precision)


@contextmanager
def _swallowed_errors() -> Iterator[list[object]]:
    """Older bindings cannot raise what goes wrong in mid-frame: they tell Python's hook, and give zeros."""
    errors: list[object] = []
    with _HOOK_LOCK:
        earlier, sys.unraisablehook = sys.unraisablehook, lambda report: errors.append(report.exc_type)
        try:
            yield errors
        finally:
            sys.unraisablehook = earlier
