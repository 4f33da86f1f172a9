"""Pixel groups of version 2. Checksums and zlib are taken away, as they would hide the models."""

import struct
import zlib
from unittest import mock

from tests.fuzz.engine import Target
from tests.support.inputs.pixel_groups import SAMPLES, format_of
from workers.codecs.archive import container, pixels
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.base import CodecError, PixelFormat

KINDS = (Kind.PIXELS, Kind.FAST_PIXELS)
HEAD = struct.Struct(
    "<6B3s2H"
)  # kind, frames, rows, columns, colour, words; layout; lengths of mask and levels


def opened(kind, frames, mask):
    fmt = format_of(frames)
    layout, levels, _, stream = container.unpacked(pixels.encode(frames, fmt, kind, mask)).sections
    mask, levels = (zlib.decompress(each) if each else b"" for each in (layout[3:], levels))
    sizes = len(frames) - 1, fmt.rows - 1, fmt.columns - 1, fmt.samples // 3, frames.itemsize - 1
    return HEAD.pack(KINDS.index(kind), *sizes, layout[:3], len(mask), len(levels)) + mask + levels + stream


def seeds(_):
    return [opened(kind, *sample) for kind in KINDS for sample in SAMPLES.values()]


def decode(data, _):
    kind, count, rows, columns, colour, words, layout, *lengths = HEAD.unpack_from(data.ljust(HEAD.size))
    mask, rest = data[HEAD.size :][: lengths[0]], data[HEAD.size + lengths[0] :]
    count, fmt = count % 16 + 1, PixelFormat(rows % 64 + 1, columns + 1, 1 + colour % 2 * 2, 8 << words % 2)
    layout += zlib.compress(mask) if mask else b""
    sections = [layout, zlib.compress(rest[: lengths[1]]), bytes(4 * count - 4), rest[lengths[1] :]]
    with mock.patch.object(container, "checksum", return_value=0):
        for frame in pixels.decode(Fragment(KINDS[kind % 2], count, 0, sections), fmt):
            assert (frame.shape, frame.dtype) == (fmt.shape, fmt.dtype)


TARGETS = [Target("archive-pixels", seeds, decode, (CodecError,), quick_inputs=300)]
