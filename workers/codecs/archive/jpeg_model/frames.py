"""A run of frames through the model, each component with a state of its own."""

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive.arithmetic import Coder
from workers.codecs.archive.jpeg_model import state
from workers.codecs.archive.jpeg_model.blocks import code_plane
from workers.codecs.coefficients import planes
from workers.codecs.coefficients.headers import Scan
from workers.codecs.coefficients.planes import Plane

_NO_TABLE = (1,) * 64


class _Component:
    def __init__(self, plane: Plane) -> None:
        self.history, self.scratch = state.history(plane.rows, plane.columns), state.scratch(plane.columns)
        self.weights, self.contexts = state.weights(), state.contexts()


class Model:
    """It starts afresh whenever a frame's components have other sizes than the last one's."""

    def __init__(self, coder: Coder, is_fast: bool) -> None:
        self._coder, self._is_fast = coder, is_fast
        self._components: dict[Plane, _Component] = {}

    def code(self, scans: list[Scan], blocks: NDArray[np.int16]) -> None:
        """`blocks` is as in `Image`, with no value beyond `state.LARGEST`. Decoding fills it from zeros."""
        layout = planes.planes(scans)
        is_first = layout != tuple(self._components)
        if is_first:
            self._components = {plane: _Component(plane) for plane in layout}
        for place, (plane, each) in enumerate(self._components.items()):
            grid = blocks[plane.first : plane.end].reshape(plane.rows, plane.columns, 64)
            learnt = each.history, each.weights, each.contexts, each.scratch
            code_plane(self._coder, grid, _steps(scans, place), *learnt, is_first, self._is_fast)
            if is_first:
                each.weights = state.weights()


def _steps(scans: list[Scan], place: int) -> state.Numbers:
    scan = next(scan for scan in scans if place in scan.components)
    table = scan.quantisation_tables.get(scan.frame.components[place].quantisation_table, _NO_TABLE)
    steps = np.clip(np.array(table, np.int64), 1, 255)
    return np.stack([steps, (1 << 16) // steps])
