"""DICOM's run-length coding (PS3.5 annex G)."""

import struct
from itertools import accumulate, pairwise

import imagecodecs
import numpy as np

from workers.codecs import syntaxes
from workers.codecs.base import GREY, PALETTE, CodecError, Frame, FrameEncoder, PixelFormat

_HEADER = struct.Struct("<16L")
_LONGEST_RUN = 128


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    if not fmt.is_one_of(grey_or_palette=(*GREY, PALETTE), colour=("RGB", "YBR_FULL")):  # table 8.2.2-1
        return []
    # The segments are planar whatever the label says. Ultrasound wants YBR_FULL labelled so, and most
    # other modules forbid that label for RGB.
    planar = fmt.photometric == "YBR_FULL"
    return [FrameEncoder("rle", syntaxes.RLE, fmt.photometric, _encode, planar)]


def _encode(frame: Frame) -> bytes:
    big_endian = np.ascontiguousarray(frame, frame.dtype.newbyteorder(">"))
    planes = big_endian.view(np.uint8).reshape(*frame.shape[:2], -1).transpose(2, 0, 1)
    rows_apart = (imagecodecs.packbits_encode(plane.copy(), axis=-1) for plane in planes)
    segments = [bytes(segment) + bytes(len(segment) % 2) for segment in rows_apart]
    offsets = list(accumulate(map(len, segments[:-1]), initial=_HEADER.size))
    return _HEADER.pack(len(segments), *offsets, *[0] * (15 - len(offsets))) + b"".join(segments)


def decode(data: bytes, fmt: PixelFormat) -> Frame:
    count, *offsets = _HEADER.unpack_from(data.ljust(_HEADER.size, b"\0"))
    if count != fmt.samples * fmt.dtype.itemsize or count > len(offsets) or fmt.bits_allocated < 8:
        raise CodecError(f"an RLE frame has {count} segments, which does not fit the header")
    size = fmt.rows * fmt.columns
    if len(data) * _LONGEST_RUN // 2 < size * count:  # a run takes two bytes
        raise CodecError("an RLE frame is too short for the size that the header names")
    planes = np.empty((size, count), np.uint8)
    for index, (start, end) in enumerate(pairwise([*offsets[:count], len(data)])):
        planes[:, index] = np.frombuffer(_unpacked(data[start:end], size), np.uint8, size)
    return planes.view(fmt.dtype.newbyteorder(">")).astype(fmt.dtype, copy=False).reshape(fmt.shape)


def starts_frame(head: bytes) -> bool:
    """Whether bytes begin with an RLE header: a number of segments, the first of which follows it."""
    count, first = struct.unpack_from("<2L", head.ljust(8, b"\0"))
    return bool(0 < count < 16 and first == _HEADER.size)


def _unpacked(segment: bytes, size: int) -> bytes:
    try:
        plane = imagecodecs.packbits_decode(segment, out=size + _LONGEST_RUN)
    except RuntimeError:  # a padding byte other than zero reads as the start of a run
        plane = imagecodecs.packbits_decode(segment[:-1], out=size + _LONGEST_RUN)
    if len(plane) < size:
        raise CodecError("an RLE segment is cut short")
    if any(plane[size + 1 :]):  # some writers code their padding too
        raise CodecError("an RLE segment holds more pixels than the header says")
    return bytes(plane)
