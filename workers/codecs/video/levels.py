"""The level, and so the transfer syntax, that a loop needs, and whether a stream keeps to it (PS3.5 8.2)."""

import math
from contextlib import closing
from dataclasses import dataclass
from typing import BinaryIO

from workers.codecs.video.errors import VideoError
from workers.codecs.video.settings import Codec, Geometry
from workers.codecs.video.track import Track

SMALLEST_SIDE = 64  # one coding tree unit; x265 crashes on some smaller pictures


@dataclass(frozen=True)
class Level:
    codec: Codec
    name: str
    syntax: str
    max_samples: int
    max_samples_per_second: int
    max_kbps: int
    max_buffered_samples: int = 0
    """MaxDpbMbs, which only H.264 has."""

    def most_pictures(self, geometry: Geometry) -> int:
        """Return how many pictures a decoder must be able to hold (H.264 A.3.1, H.265 A.4.2)."""
        samples = math.prod(_coded_sides(geometry))
        if self.codec == "h264":
            return min(self.max_buffered_samples // samples, 16)
        return next(most for quarters, most in _HEVC_PICTURES if 4 * samples <= quarters * self.max_samples)


# H.264 table A-1, High Profile; H.265 tables A.8 and A.9, Main tier.
LEVELS = (
    Level("h264", "4.1", "1.2.840.10008.1.2.4.102", 8192 * 256, 245_760 * 256, 62_500, 32_768 * 256),
    Level("h264", "4.2", "1.2.840.10008.1.2.4.104", 8704 * 256, 522_240 * 256, 62_500, 34_816 * 256),
    Level("hevc", "5.1", "1.2.840.10008.1.2.4.107", 8_912_896, 534_773_760, 40_000),
)
_HEVC_PICTURES = ((1, 16), (2, 12), (3, 8), (4, 6))  # by the quarters of `max_samples` that a picture takes
_MAX_FRAME_RATE = {"h264": 172, "hevc": 300}  # H.264 A.3.1 and H.265 A.4.2, at every one of these levels


def _coded_sides(geometry: Geometry) -> list[int]:
    return [16 * math.ceil(side / 16) for side in (geometry.rows, geometry.columns)]


def level_for(codec: Codec, geometry: Geometry) -> Level:
    """Return the lowest level that holds the loop, also where its frames follow each other fastest."""
    sides = _coded_sides(geometry)
    samples, rate = math.prod(sides), 1000 / min(geometry.durations_ms)
    if min(geometry.rows, geometry.columns) < SMALLEST_SIDE:
        raise VideoError(f"video needs a picture of at least {SMALLEST_SIDE} x {SMALLEST_SIDE} pixels")
    for level in LEVELS:
        fits = samples <= level.max_samples and max(sides) ** 2 <= 8 * level.max_samples
        in_time = samples * rate <= level.max_samples_per_second and rate <= _MAX_FRAME_RATE[codec]
        if level.codec == codec and fits and in_time:
            return level
    raise VideoError(
        f"{geometry.columns} x {geometry.rows} pixels at {rate:.0f} frames a second "
        f"are beyond the {codec} levels that DICOM allows"
    )


def require_level(mp4: BinaryIO, level: Level, geometry: Geometry) -> None:
    """Raise `VideoError` unless a stream that we coded declares this level, and fits its picture buffer."""
    with closing(Track(mp4)) as track:
        units = track.configuration.parameter_sets
    if level.codec == "h264":
        stated = [_h264_sequence(_Bits(unit[1:])) for unit in units if unit[0] & 31 == 7]
    else:
        stated = [_hevc_sequence(_Bits(unit[2:])) for unit in units if unit[0] >> 1 == 33]
    if {name for name, _ in stated} != {level.name}:
        raise VideoError(f"the encoder did not declare level {level.name}")
    if (pictures := max(count for _, count in stated)) > (most := level.most_pictures(geometry)):
        raise VideoError(
            f"the video needs {pictures} reference pictures, and level {level.name} allows {most}"
        )


class _Bits:
    """The payload of a NAL unit, read from its start."""

    def __init__(self, payload: bytes) -> None:
        self._left = "".join(f"{byte:08b}" for byte in payload.replace(b"\0\0\3", b"\0\0"))

    def fixed(self, count: int) -> int:
        taken, self._left = self._left[:count], self._left[count:]
        return int(taken or "0", 2)

    def golomb(self, count: int = 1) -> int:
        """Read this many Exp-Golomb codes, and return the last (H.264 9.1)."""
        return [self.fixed(2 * self._left.find("1") + 1) - 1 for _ in range(count)][-1]


def _h264_sequence(bits: _Bits) -> tuple[str, int]:
    """Return the level and max_num_ref_frames of a High Profile 4:2:0 parameter set (H.264 7.3.2.1.1)."""
    level = bits.fixed(24) & 0xFF
    bits.golomb(4)  # its id, the chroma format and two bit depths
    bits.fixed(2)  # no transform bypass and no scaling matrix
    if bits.golomb(2) == 0:  # pic_order_cnt_type, which x264 sets to 0 or 2
        bits.golomb()
    return f"{level / 10:.1f}", bits.golomb()


def _hevc_sequence(bits: _Bits) -> tuple[str, int]:
    """Return the level and the picture buffer of a 4:2:0 parameter set with one sub-layer (H.265 7.3.2.2)."""
    level = bits.fixed(104) & 0xFF
    bits.golomb(4)  # its id, the chroma format, the width and the height
    if bits.fixed(1):  # the conformance window
        bits.golomb(4)
    bits.golomb(3)  # two bit depths and the range of the picture order count
    bits.fixed(1)
    return f"{level / 30:.1f}", bits.golomb() + 1
