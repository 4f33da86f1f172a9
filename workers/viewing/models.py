"""What passes between the HTTP server and its sandboxes. Importing this loads no codec."""

import bisect
import os
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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


class File(NamedTuple):
    """A stored file whose checksum has been checked. `version` is that of its `LocalFile`."""

    path: Path
    version: Hashable = None

    def is_there(self) -> bool:
        return os.path.exists(self.path)  # noqa: PTH110 - it never raises


@dataclass(frozen=True)
class CodedFrame:
    syntax: str
    """Explicit VR little endian stands for uncompressed."""
    data: bytes
    fits_metadata: bool = True


@dataclass(frozen=True)
class Places:
    """Where a file's frames lie, for those that are served as the file holds them, with no codec."""

    syntax: str = ""
    frames: tuple[tuple[tuple[int, int], ...], ...] = ()
    """The offset and length of each part of each frame. A frame that has to be converted has none."""

    @property
    def size(self) -> int:
        """About the memory that this takes."""
        return 50 * len(self.frames) + 130 * sum(map(len, self.frames))

    def read(self, file: File, index: int) -> CodedFrame | None:
        if index >= len(self.frames) or not (spans := self.frames[index]):
            return None
        with file.path.open("rb", buffering=0) as opened:
            data = b"".join([os.pread(opened.fileno(), length, offset) for offset, length in spans])
        return CodedFrame(self.syntax, data) if len(data) == sum(length for _, length in spans) else None


@dataclass(frozen=True)
class HeldFrame:
    """A frame of a file, with what the frame cache has of it. Without that, it is read from the file."""

    file: File
    index: int
    cached: CodedFrame | None = None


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
    is_slow_to_decode: bool = False
    """Whether a frame that is coded by itself is worth keeping once it has been decoded."""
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


@dataclass(frozen=True)
class Outline:
    """What the dashboard needs to show an image. Windows are in rescaled units, or for colour in bytes."""

    count: int
    rows: int
    columns: int
    color: bool
    window_center: float
    window_width: float
    frame_ms: float | None
    has_own_window: bool
    """Or a VOI LUT, for whose input range the window then stands. Otherwise the window was measured."""

    def window(self, center: float | None, width: float | None) -> tuple[float, float] | None:
        """Fill in a requested window. None is each frame's own, which a client may send back rounded."""
        center, width = self.window_center if center is None else center, width or self.window_width
        apart = max(abs(center - self.window_center), abs(width - self.window_width))
        return None if self.has_own_window and apart <= width / 1000 else (center, width)
