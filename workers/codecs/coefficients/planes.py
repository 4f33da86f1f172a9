"""Where each component's blocks lie, and the order in which a scan codes them (T.81 A.2)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import CodecError
from workers.codecs.coefficients.headers import LOSSLESS, FrameHeader, Scan


class Plane(NamedTuple):
    """One component's blocks, which follow one another row by row."""

    first: int
    rows: int
    columns: int

    @property
    def end(self) -> int:
        return self.first + self.rows * self.columns


class Order(NamedTuple):
    blocks: NDArray[np.int32]
    """A row for each MCU, with its blocks' places."""
    components: NDArray[np.int32]
    """For each block of an MCU, its component's place in the scan."""


def planes(scans: list[Scan]) -> tuple[Plane, ...]:
    """In the order of the frame header. They include the blocks that only fill up an MCU."""
    frame = scans[0].frame
    if frame.process == LOSSLESS:
        raise CodecError("a frame is lossless JPEG, which has no DCT coefficients")
    alone = {scan.components[0] for scan in scans if len(scan.components) == 1}
    mcu_height = 8 * max(each.down for each in frame.components)
    mcu_width = 8 * max(each.across for each in frame.components)
    found: list[Plane] = []
    for index, (_, across, down, _) in enumerate(frame.components):
        if index in alone:
            size = -(-frame.rows * down // mcu_height), -(-frame.columns * across // mcu_width)
        else:
            size = -(-frame.rows // mcu_height) * down, -(-frame.columns // mcu_width) * across
        found.append(Plane(found[-1].end if found else 0, *size))
    return tuple(found)


@lru_cache(maxsize=4)
def order(frame: FrameHeader, components: tuple[int, ...], layout: tuple[Plane, ...]) -> Order:
    parts = []
    for index in components:
        plane, component = layout[index], frame.components[index]
        down, across = (component.down, component.across) if len(components) > 1 else (1, 1)
        grid = np.arange(plane.first, plane.end, dtype=np.int32).reshape(
            -1, down, plane.columns // across, across
        )
        parts.append(grid.swapaxes(1, 2).reshape(-1, down * across))
    owners = np.repeat(np.arange(len(parts), dtype=np.int32), [part.shape[1] for part in parts])
    return Order(np.ascontiguousarray(np.hstack(parts)), owners)
