"""JPEG groups, with their outlines inflated for mutation; and the encoder, which takes any bytes."""

import zlib
from dataclasses import replace
from functools import cache

from tests.fuzz.engine import Target
from tests.fuzz.targets.pixels import MARKERS, with_checksum
from tests.support.inputs.jpeg_writer import odd_frames
from workers.codecs.archive import container
from workers.codecs.archive.jpeg_model import group
from workers.codecs.base import CodecError, PixelFormat

FORMAT = PixelFormat(24, 32, samples=3)
FRAMES = [frame for frame, _ in odd_frames()]


@cache
def groups(_=None):
    return [group.encode(FRAMES, FORMAT, is_fast=is_fast) for is_fast in (False, True)]


def decode(data, _):
    assert group.decode(data, FORMAT) == FRAMES


def outlines(_):
    return [zlib.decompress(container.unpacked(groups()[0]).sections[1])]


def decode_with_outlines(data, folder):
    fragment = container.unpacked(groups()[0])
    variant, _, stream = fragment.sections
    decode(replace(fragment, sections=[variant, zlib.compress(data), stream]).packed(), folder)


def round_trip(data, _):
    frames = [FRAMES[0], data, FRAMES[2]]
    assert group.decode(group.encode(frames, FORMAT, is_fast=False), FORMAT) == frames


TARGETS = [
    Target("archive-jpeg", groups, decode, (CodecError,), (b"PPAG",), with_checksum, quick_inputs=200),
    Target("archive-jpeg-outlines", outlines, decode_with_outlines, (CodecError,), MARKERS, quick_inputs=150),
    Target("archive-jpeg-encoder", lambda _: FRAMES, round_trip, tokens=MARKERS, quick_inputs=150),
]
