"""What passes between the HTTP server and its sandboxes. Importing this loads no codec."""

import bisect
from dataclasses import dataclass

from workers.codecs import syntaxes

PASSED_THROUGH = (
    *(syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED, syntaxes.JPEG_LOSSLESS, syntaxes.JPEG_LOSSLESS_SV1),
    *(syntaxes.JPEGLS_LOSSLESS, syntaxes.JPEGLS_NEAR_LOSSLESS, syntaxes.JPEG2000_LOSSLESS, syntaxes.JPEG2000),
    *(syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.HTJ2K, syntaxes.RLE),
)
"""Viewers decode these, so their frames go as they are to a client that takes any syntax."""
LOSSLESS_CODECS = {
    syntaxes.JPEGLS_LOSSLESS: "jpegls",
    syntaxes.JPEG2000_LOSSLESS: "jpeg2000",
    syntaxes.HTJ2K_LOSSLESS: "htj2k",
    syntaxes.HTJ2K_RPCL: "htj2k-rpcl",
    syntaxes.JPEGXL_LOSSLESS: "jpegxl",
    syntaxes.RLE: "rle",
}
"""The codec for each syntax that a frame is coded into when a client names it."""


class NotAvailableError(Exception):
    """It cannot be had in that form. The message says why."""


class UndecodableError(Exception):
    """The stored pixels are damaged, or their coding is unknown."""


class OutsideImageError(Exception):
    """The region that is asked for holds no pixel."""


@dataclass(frozen=True)
class CodedFrame:
    syntax: str
    """Explicit VR little endian stands for uncompressed."""
    data: bytes
    fits_metadata: bool = True


@dataclass(frozen=True)
class Description:
    frames: int = 0
    no_frames_reason: str = ""
    syntax: str = syntaxes.EXPLICIT_LITTLE
    """Of the frames that a client gets if it takes any."""
    frame_bits: int = 0
    """Uncompressed."""
    group_starts: tuple[int, ...] = ()
    """Each group's first frame; a video is one group. Empty where frames are coded one by one."""
    representative_frame: int = 0
    pixel_path: str = ""
    """Where in the metadata the pixels stand, if there are any."""
    video_syntax: str = ""
    video_type: str = ""
    """The media type of the stream as it is stored."""
    is_video_class: bool = False
    document_type: str = ""
    """The media type of an encapsulated document."""
    is_report: bool = False

    def group_of(self, index: int) -> int:
        return bisect.bisect_right(self.group_starts, index) - 1


@dataclass(frozen=True)
class Viewport:
    """PS3.18 8.3.5.1.3. The region is scaled to fit, and flipped where its width or height is negative."""

    width: int
    height: int
    left: float = 0
    top: float = 0
    region_width: float | None = None
    region_height: float | None = None


@dataclass(frozen=True)
class Rendering:
    viewport: Viewport | None = None
    window: tuple[float, float, str] | None = None
    """Centre, width and VOI LUT Function."""
    quality: int = 90
