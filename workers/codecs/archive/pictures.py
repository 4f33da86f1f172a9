"""Version 1's groups: a transform across frames, and then a picture or video codec."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from workers.codecs.archive import container, lifting, stills
from workers.codecs.archive.container import Fragment, Kind, inflated
from workers.codecs.archive.lifting import Planes
from workers.codecs.archive.transforms import TRANSFORMS
from workers.codecs.base import CodecError, Frame, PixelFormat

CODECS = {kind.name.lower(): kind for kind in Kind if kind.version == 1}
VIDEO_DEPTHS = {"hevc": (8, 10, 12), "h264": (8, 10)}
MOTION = "motion"
"""In the place of a transform: a video codec's own prediction between frames."""

_RANGE = struct.Struct("<hBB")
_LONGEST_RECIPE = 1 << 21


@dataclass(frozen=True)
class Method:
    transform: str
    codec: str
    effort: int = 5  # JPEG XL's

    def __str__(self) -> str:
        return self.codec if self.transform == "none" else f"{self.transform}+{self.codec}"


@dataclass(frozen=True)
class _Range:
    """A plane less `base` is a picture of `depth` bits, above `spare` low bits that are stored apart."""

    base: int
    depth: int
    spare: int = 0


def encode(frames: Iterable[Frame], count: int, method: Method) -> bytes:
    """`count` frames of one shape, in bytes or 16-bit words."""
    planes, centre, checksum = _gathered(frames, count)
    steps = [] if method.transform == MOTION else TRANSFORMS[method.transform](planes)
    lifting.apply(steps, planes)
    ranges = _ranges(planes, method.codec)
    recipe = b"".join(_RANGE.pack(r.base, r.depth, r.spare) for r in ranges) + lifting.packed(steps)
    sections = [zlib.compress(recipe, 9), *_coded(planes, ranges, method)]
    return Fragment(CODECS[method.codec], count, checksum, sections, centre).packed()


def _gathered(frames: Iterable[Frame], count: int) -> tuple[Planes, int, int]:
    """The frames less the middle of their range, that middle, and their checksum."""
    planes, checksum, extremes = np.empty(0, np.int16), 0, []
    for index, frame in enumerate(frames):
        if index == 0:
            planes = np.empty((count, *frame.shape), np.int16)
        planes[index] = frame
        checksum = container.checksum([frame], checksum)
        extremes += [int(frame.min()), int(frame.max())]
    centre = np.array((min(extremes) + max(extremes) + 1) // 2).astype(np.int16)
    planes -= centre
    return planes, int(centre), checksum


def _ranges(planes: Planes, codec: str) -> list[_Range]:
    if codec not in VIDEO_DEPTHS:
        return [_Range(base, max(8, bits)) for base, bits in map(_extent, planes)]
    base, bits = _extent(planes)
    depth = next((depth for depth in VIDEO_DEPTHS[codec] if depth >= bits), VIDEO_DEPTHS[codec][-1])
    return [_Range(base, depth, max(0, bits - depth))] * len(planes)


def _extent(values: Planes) -> tuple[int, int]:
    least = int(values.min())
    return least, (int(values.max()) - least).bit_length()


def _coded(planes: Planes, ranges: list[_Range], method: Method) -> list[bytes]:
    for plane, extent in zip(planes, ranges, strict=True):
        plane -= np.int16(extent.base)
    words = planes.view(np.uint16)
    pictures = (
        (plane >> r.spare).astype("u1" if r.depth == 8 else "u2")
        for plane, r in zip(words, ranges, strict=True)
    )
    if method.codec not in VIDEO_DEPTHS:
        code = partial(stills.encode, method.codec, effort=method.effort)
        return [code(picture, r.depth) for picture, r in zip(pictures, ranges, strict=True)]
    from workers.codecs.archive import video  # FFmpeg is slow to load

    depth, spare = ranges[0].depth, ranges[0].spare
    stream = video.encode(method.codec, pictures, planes.shape[1:], depth, inter=method.transform == MOTION)
    low_bits = (np.packbits(plane & 1 << bit != 0).tobytes() for plane in words for bit in range(spare))
    return [stream, *map(zlib.compress, low_bits)]


def decode(fragment: Fragment, fmt: PixelFormat) -> Frame:
    """All frames of a group, in one array."""
    count, codec, sections = fragment.count, fragment.kind.name.lower(), _sections(fragment)
    recipe = inflated(next(sections), _LONGEST_RECIPE)
    if len(recipe) < count * _RANGE.size:
        raise CodecError("an archive group does not describe all of its frames")
    ranges = [_Range(*_RANGE.unpack_from(recipe, n * _RANGE.size)) for n in range(count)]
    steps = lifting.unpacked(recipe[count * _RANGE.size :], count)
    planes = np.empty((count, *fmt.shape), np.int16)
    _fill(planes, ranges, codec, sections)
    lifting.undo(steps, planes)
    planes += np.int16(fragment.centre)
    frames: Frame = planes.view(fmt.dtype) if fmt.dtype.itemsize == 2 else planes.astype(fmt.dtype)
    fragment.require_content([frames])
    return frames


def _sections(fragment: Fragment) -> Iterator[bytes]:
    yield from fragment.sections
    raise CodecError("an archive group is cut short")


def _fill(planes: Planes, ranges: list[_Range], codec: str, sections: Iterator[bytes]) -> None:
    shape, size = planes.shape[1:], planes[0].size
    if not all(r.depth >= 8 and r.depth + r.spare <= 16 for r in ranges):
        raise CodecError("an archive group has an impossible bit depth")
    if codec in VIDEO_DEPTHS:
        from workers.codecs.archive import video

        pictures = video.decode(codec, next(sections), shape, ranges[0].depth)
    else:
        pictures = (stills.decode(codec, next(sections), shape, r.depth) for r in ranges)
    for plane, extent, picture in zip(planes, ranges, pictures, strict=True):
        plane[...] = picture
        plane <<= extent.spare
        for bit in range(extent.spare):
            packed = np.frombuffer(inflated(next(sections), -(-size // 8)), np.uint8)
            plane |= np.unpackbits(packed, count=size).reshape(shape).astype(np.int16) << bit
        plane += np.int16(extent.base)
