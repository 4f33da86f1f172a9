"""The transfer syntax, and so the level, that a loop needs (PS3.5 8.2.7 and 8.2.10)."""

import math
from dataclasses import dataclass

from workers.codecs.video.errors import VideoError
from workers.codecs.video.settings import Codec, Geometry

SMALLEST_SIDE = 64  # one coding tree unit; x265 crashes on some smaller pictures


@dataclass(frozen=True)
class Level:
    codec: Codec
    name: str
    syntax: str
    max_samples: int
    max_samples_per_second: int
    max_kbps: int


# H.264 table A-1, High Profile; H.265 tables A.8 and A.9, Main tier.
LEVELS = (
    Level("h264", "4.1", "1.2.840.10008.1.2.4.102", 8192 * 256, 245_760 * 256, 62_500),
    Level("h264", "4.2", "1.2.840.10008.1.2.4.104", 8704 * 256, 522_240 * 256, 62_500),
    Level("hevc", "5.1", "1.2.840.10008.1.2.4.107", 8_912_896, 534_773_760, 40_000),
)
_MAX_FRAME_RATE = {"h264": 172, "hevc": 300}  # H.264 A.3.1 and H.265 A.4.2, at every one of these levels


def level_for(codec: Codec, geometry: Geometry) -> Level:
    sides = [16 * math.ceil(side / 16) for side in (geometry.rows, geometry.columns)]
    samples, rate = math.prod(sides), geometry.frame_rate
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
