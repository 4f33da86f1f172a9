"""What can be asked to be shown of an instance and its result. `rendering` does it, in a sandbox."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path


class View(StrEnum):
    ORIGINAL = "original"
    RESULT = "result"
    DIFFERENCE = "difference"


class NoPictureError(Exception):
    """The instance, or this view of it, cannot be shown. The message says why."""


class NoSuchFrameError(NoPictureError):
    """The frame's number is past the last."""


@dataclass(frozen=True)
class Pair:
    """An instance's files; at least one is there. Both are shown at the first's size, through its window."""

    original: Path | None
    result: Path | None


@dataclass(frozen=True)
class Window:
    """In rescaled units for grey, and in levels from 0 to 255 for colour. None is the instance's own."""

    center: float | None = None
    width: float | None = None


@dataclass(frozen=True)
class Outline:
    count: int
    rows: int
    columns: int
    color: bool
    window_center: float
    window_width: float
    frame_ms: float | None


@dataclass(frozen=True)
class Rendered:
    data: bytes
    figure: int = 0
    """For a difference, its largest value; for a preview, the bytes of the whole frame."""
