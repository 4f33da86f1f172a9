"""What a caller asks of a video encoder."""

from dataclasses import dataclass
from typing import Literal

Codec = Literal["hevc", "h264"]
Preset = Literal["fast", "default", "slow"]
Structure = Literal["auto", "intra", "ippp", "ibp", "ibbp"]

MAX_QP = 51
PYRAMID_FRAMES = 4  # from one P frame to the next; deeper pyramids lose more on speckle than they gain
B_FRAMES = {"intra": 0, "ippp": 0, "ibp": 1, "ibbp": 2}


@dataclass(frozen=True)
class Settings:
    codec: Codec = "hevc"
    qp: int = 22
    preset: Preset = "default"
    structure: Structure = "auto"
    bitrate_kbps: int | None = None
    resilient: bool = False  # for lossy links: no delay, a slice in each packet, intra refresh
    tight_map: bool = False  # the map cuts through moving tissue
    fixes_first_qp: bool = True  # at a target rate, by `first_qp`
    rate_correction: float = 1  # the encoder is asked for this many times `bitrate_kbps`
    qp_fraction: float = 0  # the share of the top tier that is coded one step more coarsely than `qp`

    @property
    def has_b_frames(self) -> bool:
        return not self.resilient if self.structure == "auto" else B_FRAMES[self.structure] > 0

    @property
    def has_fixed_pyramid(self) -> bool:
        """Whether each frame's type and quantiser are known beforehand, by `PYRAMID_FRAMES` and `qp`."""
        return self.codec == "hevc" and self.structure == "auto" and not self.bitrate_kbps

    @property
    def unit(self) -> int:
        """The side of the squares that have one QP each. A map that cuts through them wastes bits."""
        if self.codec == "h264":
            return 16
        # Large units predict better; small ones pay where what surrounds the region is coded in every frame.
        return 32 if self.tight_map or self.structure == "intra" else 64

    @property
    def text_limit(self) -> int:
        """The largest QP offset at which bold lettering stays easy to read."""
        if self.preset == "fast" and not self.has_fixed_pyramid:
            return 12  # its smallest blocks are too large for strokes
        # Where frames are predicted, the base QP is higher, and lettering is paid for only once.
        return 18 if self.structure == "intra" else 14


@dataclass(frozen=True)
class Geometry:
    """The coded picture, whose sides are even, and how long each frame is shown."""

    rows: int
    columns: int
    durations_ms: tuple[float, ...]

    @property
    def seconds(self) -> float:
        return sum(self.durations_ms) / 1000

    @property
    def frame_rate(self) -> float:
        return len(self.durations_ms) / self.seconds

    def kbps(self, video_bytes: int) -> float:
        return 8 * video_bytes / 1000 / self.seconds


def first_qp(bitrate_kbps: float, geometry: Geometry) -> int:
    """Where rate control starts, by bits per pixel: eq. 2 and 3 of Panayides et al. (2009)."""
    bits_per_pixel = 1000 * bitrate_kbps / (geometry.frame_rate * geometry.rows * geometry.columns)
    return next((qp for limit, qp in ((0.15, 40), (0.45, 30), (0.9, 20)) if bits_per_pixel <= limit), 10)
