"""An instance as a loop of 8-bit pictures with their times, if it is one that video can carry."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Protocol

from workers.codecs.video.planes import Picture
from workers.codecs.video.settings import Geometry
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display
from workers.dicom.reading import items, numbers
from workers.imaging.ultrasound.scene import Box, Layout
from workers.pipeline.ultrasound.attributes import table, timing
from workers.pipeline.work import DeclinedError

_REGION_KEYWORDS = (
    "RegionSpatialFormat",
    *(f"RegionLocation{corner}" for corner in ("MinX0", "MinY0", "MaxX1", "MaxY1")),
)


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
        return map(Display(self.pixels).presented, self.pixels)


def read_loop(pixels: Pixels, *, only_watched: bool = False) -> Loop:
    """Raises `DeclinedError` where video would misrepresent the instance."""
    if reason := table.obstacle(pixels, only_watched=only_watched):
        raise DeclinedError(reason)
    return loop_of(pixels)


def loop_of(pixels: Pixels) -> Loop:
    shape = (pixels.format.rows, pixels.format.columns)
    return Loop(_Shown(pixels), shape, timing.durations_ms(pixels), _layout(pixels.instance))


def _layout(source: Instance) -> Layout:
    """By Region Spatial Format (PS3.3 C.8.5.5.1.1). Corners count from 0 and are inclusive."""
    boxes: dict[float, tuple[Box, ...]] = dict.fromkeys([1, 2, 3, 4], ())
    for region in items(source, "SequenceOfUltrasoundRegions"):
        stated = numbers(region, *_REGION_KEYWORDS)
        if len(stated) == len(_REGION_KEYWORDS) and stated[0] in boxes:
            left, top, right, bottom = (max(0, int(number)) for number in stated[1:])
            boxes[stated[0]] += ((slice(top, bottom + 1), slice(left, right + 1)),)
    return Layout(tissue=boxes[1], sweeps=boxes[2] + boxes[3], waveforms=boxes[4])
