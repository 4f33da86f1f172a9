"""An instance as a loop of 8-bit pictures with their times, if it is one that video can carry."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Protocol

import numpy as np
from pydicom.dataset import Dataset

from workers.codecs.base import GREY, PALETTE
from workers.codecs.video.planes import Picture
from workers.codecs.video.settings import Geometry
from workers.dicom.display import Display
from workers.dicom.instance import Instance
from workers.dicom.pixels import Pixels
from workers.pipeline.work import DeclinedError, Work
from workers.ultrasound.scene import Box, Layout

_VIDEO_CLASSES = (
    "1.2.840.10008.5.1.4.1.1.3.1",  # Ultrasound Multi-frame
    "1.2.840.10008.5.1.4.1.1.3",  # its retired forerunner
    "1.2.840.10008.5.1.4.1.1.7.4",  # Multi-frame True Color Secondary Capture
)
_REGION_KEYWORDS = (
    "RegionSpatialFormat",
    *(f"RegionLocation{corner}" for corner in ("MinX0", "MinY0", "MaxX1", "MaxY1")),
)
_LONGEST_FRAME_MS = 60_000
_SHORTEST_FRAME_MS = 0.1
_UNTIMED_RATE = 30


class Pictures(Protocol):
    """Grey or RGB pictures that can be read more than once. A list of arrays will do."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Picture]: ...


@dataclass(frozen=True)
class Loop:
    pictures: Pictures
    shape: tuple[int, int]
    durations_ms: tuple[float, ...]
    layout: Layout = field(default_factory=Layout)

    @property
    def geometry(self) -> Geometry:
        rows, columns = self.shape
        return Geometry(rows + rows % 2, columns + columns % 2, self.durations_ms)

    def first(self, frames: int | None) -> "Loop":
        """The opening frames, held in memory."""
        pictures = list(islice(self.pictures, frames))
        return replace(self, pictures=pictures, durations_ms=self.durations_ms[:frames])


@dataclass(frozen=True)
class _Shown:
    pixels: Pixels

    def __len__(self) -> int:
        return len(self.pixels)

    def __iter__(self) -> Iterator[Picture]:
        return map(Display(self.pixels).picture, self.pixels)


def read_loop(work: Work) -> Loop:
    """Raises `DeclinedError` where video would misrepresent the instance."""
    if obstacle := _obstacle(work.source, work.pixels):
        raise DeclinedError(obstacle)
    if _has_display_transform(work.source):
        work.notes.append("video has no window or lookup table, so it shows the stored grey levels")
    return loop_of(work.pixels, work.notes)


def loop_of(pixels: Pixels, notes: list[str]) -> Loop:
    """Whatever had to be assumed is added to `notes`."""
    durations = _durations_ms(pixels.instance, len(pixels))
    if durations is None:
        notes.append(f"it states no frame time, so the video plays at {_UNTIMED_RATE} frames a second")
        durations = (1000 / _UNTIMED_RATE,) * len(pixels)
    shape = (pixels.format.rows, pixels.format.columns)
    return Loop(_Shown(pixels), shape, durations, _layout(pixels.instance))


def _obstacle(source: Instance, pixels: Pixels) -> str | None:
    fmt = pixels.format
    if len(pixels) < 2:
        return "it is a still, not a loop"
    if source.sop_class_uid not in _VIDEO_CLASSES:
        return "its SOP class is not one in which pacspress writes video"
    if not fmt.is_one_of(grey_or_palette=(*GREY, PALETTE), colour=("RGB", "YBR_FULL")):
        return "video cannot carry its colour model"
    if fmt.signed or (fmt.bits_stored > 8 and fmt.photometric != PALETTE):
        return "video holds only unsigned 8-bit samples"
    if pixels.has_embedded_overlay:
        return "video would lose the overlay in its pixel data"
    aspect = _numbers(source.values("PixelAspectRatio"))
    if len(aspect) == 2 and min(aspect) > 0 and not math.isclose(*aspect, rel_tol=0.005):
        return "its pixels are not square, as those of DICOM video must be"
    if any("PixelComponentOrganization" in region for region in _regions(source)):
        return "its pixel values are calibrated, and lossy coding would falsify them"
    return None


def _has_display_transform(source: Instance) -> bool:
    centre, width = map(source.number, ("WindowCenter", "WindowWidth"))
    windowed = centre is not None and width is not None and (abs(centre - 128) > 2 or abs(width - 256) > 4)
    grey = source.text("PhotometricInterpretation") in GREY
    return grey and (windowed or "VOILUTSequence" in source or "ModalityLUTSequence" in source)


def _regions(source: Instance) -> list[Dataset]:
    return [item for item in source.values("SequenceOfUltrasoundRegions") if isinstance(item, Dataset)]


def _layout(source: Instance) -> Layout:
    """By Region Spatial Format (PS3.3 C.8.5.5.1.1). Corners count from 0 and are inclusive."""
    boxes: dict[float, tuple[Box, ...]] = dict.fromkeys([1, 2, 3, 4], ())
    for region in _regions(source):
        numbers = _numbers([region.get(keyword) for keyword in _REGION_KEYWORDS])
        if numbers and numbers[0] in boxes:
            left, top, right, bottom = (max(0, int(number)) for number in numbers[1:])
            boxes[numbers[0]] += ((slice(top, bottom + 1), slice(left, right + 1)),)
    return Layout(tissue=boxes[1], sweeps=boxes[2] + boxes[3], waveforms=boxes[4])


def _durations_ms(source: Instance, frames: int) -> tuple[float, ...] | None:
    """How long each frame is shown. A vector gives the time since the frame before (PS3.3 C.7.6.5.1.2)."""
    steps = _numbers(source.values("FrameTimeVector"))[1:]
    usable = bool(steps) and min(steps) >= 0 and _SHORTEST_FRAME_MS <= max(steps) <= _LONGEST_FRAME_MS
    if usable and len(steps) == frames - 1:
        return tuple(max(step, _SHORTEST_FRAME_MS) for step in [*steps, steps[-1]])
    rates = map(source.number, ("CineRate", "RecommendedDisplayFrameRate"))
    times = [source.number("FrameTime"), float(np.mean(steps)) if usable else None]
    for time in [*times, *(1000 / rate for rate in rates if rate)]:
        if time and _SHORTEST_FRAME_MS <= time <= _LONGEST_FRAME_MS:
            return (time,) * frames
    return None


def _numbers(values: Sequence[Any]) -> list[float]:
    """All of the values, or none if one is not a finite number."""
    try:
        numbers = [float(value) for value in values]
    except (TypeError, ValueError):
        return []
    return numbers if all(map(math.isfinite, numbers)) else []
