"""A temporal filter for the frames from which others are predicted.

Where tissue hardly moves, an encoder copies a reference frame into its neighbours. The copy is closest to all
of them if the reference is their mean. Where the frames differ by more than the quantiser would lose anyway,
the weights fall to nothing, so moving speckle is left as it is.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, repeat

import cv2
import numpy as np
from numpy.typing import NDArray

Luma = NDArray[np.uint8]

_STRENGTH = 0.65  # the weight of an identical neighbour, where the frame's own is 1
_TOLERANCE = 0.45  # of the quantiser step: the RMS difference at which a weight has fallen to 1/e
_LIMIT = 0.5  # of the quantiser step: the most that a pixel changes, so a lone bright echo stays
_CELL = 4  # pixels; differences are averaged over 3 × 3 cells
_NEGLIGIBLE = 0.02  # a weight that changes no level


def largest_change(qp: int) -> int:
    """In levels of luma."""
    return int(_LIMIT * _step(qp))


def filtered(lumas: Iterable[Luma], area: tuple[slice, slice], qp: int, period: int) -> Iterator[Luma]:
    """Every `period`-th frame is a P frame, and the B frame halfway between two is a reference as well.

    Only `area` changes. At most `period` + 2 frames are held.
    """
    window: deque[Luma | None] = deque([None], maxlen=period + 2)
    for index, newest in enumerate(chain(lumas, repeat(None, period)), -period):
        window.append(newest)
        if index < 0:
            continue
        before, luma, *after = window
        assert luma is not None
        reach = {0: after, period // 2: after[:1]}.get(index % period)
        if reach is not None and largest_change(qp):
            luma = luma.copy()
            _blend(luma[area], [each[area] for each in (before, *reach) if each is not None], qp)
        yield luma


def _blend(luma: Luma, neighbours: Sequence[Luma], qp: int) -> None:
    """In place. Rows and columns beyond the last whole cell are left alone."""
    rows, columns = (side // _CELL for side in luma.shape)
    if not rows or not columns:
        return
    whole = np.s_[: rows * _CELL, : columns * _CELL]
    luma = luma[whole]
    differences = [cv2.subtract(each[whole], luma, dtype=cv2.CV_32F) for each in neighbours]
    errors = (cv2.resize(each * each, (columns, rows), interpolation=cv2.INTER_AREA) for each in differences)
    scale = np.float32(-1 / (_TOLERANCE * _step(qp)) ** 2)
    # The exponent is bounded, since arithmetic on denormal numbers is slow.
    weights = [_STRENGTH * np.exp(np.maximum(scale * cv2.blur(error, (3, 3)), -20)) for error in errors]
    total, change = 1 + sum(weights), np.zeros(luma.shape, np.float32)
    for difference, weight in zip(differences, weights, strict=True):
        if weight.max() > _NEGLIGIBLE:
            cv2.accumulateProduct(difference, cv2.resize(weight / total, luma.shape[::-1]), change)
    limit = largest_change(qp)
    luma[:] = cv2.add(luma, change.clip(-limit, limit, out=change), dtype=cv2.CV_8U)


def _step(qp: int) -> float:
    return float(2 ** ((qp - 4) / 6))
