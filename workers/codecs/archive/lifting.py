"""Lifting steps, in which every transform across frames is stated. They are exact in integers."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import CodecError

Planes = NDArray[np.int16]
"""Shape (frames, rows, columns) or (frames, rows, columns, 3). Sums wrap around, which loses nothing."""

MAX_SHIFT = 14
MAX_TOTAL_WEIGHT = (1 << 15) - 1  # so that a step's sum fits 32 bits
_STRIP = 1 << 15  # samples of each plane that go through all steps while they are in the cache
_STEP, _TERM = struct.Struct("<HBH"), struct.Struct("<Hh")


@dataclass(frozen=True)
class Step:
    """Adds to one plane the rounded sum of others, each times its weight over 2 ** shift."""

    target: int
    shift: int
    terms: tuple[tuple[int, int], ...]  # plane and weight


def apply(steps: Sequence[Step], planes: Planes) -> None:
    _run(steps, planes, np.add)


def undo(steps: Sequence[Step], planes: Planes) -> None:
    _run(steps[::-1], planes, np.subtract)


def _run(steps: Sequence[Step], planes: Planes, operation: np.ufunc) -> None:
    flat = planes.reshape(len(planes), -1, copy=False)
    for start in range(0, flat.shape[1], _STRIP):
        strip = flat[:, start : start + _STRIP]
        for step in steps:
            total = np.full(strip.shape[1], 1 << step.shift >> 1, np.int32)
            for source, weight in step.terms:
                total += strip[source] * np.int32(weight)
            operation(strip[step.target], (total >> step.shift).astype(np.int16), out=strip[step.target])


def rounded(target: int, weights: Iterable[float]) -> list[Step]:
    """The step nearest to real weights, one for each plane; none if they all come to 0."""
    real = np.array(list(weights))
    real[target] = 0
    room = MAX_TOTAL_WEIGHT - len(real)
    total = float(np.abs(real).sum())
    if not total <= room:
        raise CodecError("the transform is too ill-conditioned for integers")
    shift = min(MAX_SHIFT, int(np.log2(room / max(total, 1))))
    terms = tuple((n, weight) for n, share in enumerate(real) if (weight := round(share * (1 << shift))))
    return [Step(target, shift, terms)] if terms else []


def packed(steps: Iterable[Step]) -> bytes:
    return b"".join(
        _STEP.pack(step.target, step.shift, len(step.terms)) + b"".join(_TERM.pack(*t) for t in step.terms)
        for step in steps
    )


def unpacked(data: bytes, count: int) -> list[Step]:
    """The steps for `count` planes. Their number is bounded, and with it the time to undo them."""
    steps, at = [], 0
    while at < len(data):
        target, shift, length = _STEP.unpack(data[at : at + _STEP.size].ljust(_STEP.size, b"\0"))
        start, at = at + _STEP.size, at + _STEP.size + length * _TERM.size
        if at > len(data):
            raise CodecError("an archive group's transform is cut short")
        step = Step(target, shift, tuple(_TERM.iter_unpack(data[start:at])))
        steps.append(step)
        if len(steps) > 4 * count or not _is_sound(step, count):
            raise CodecError("an archive group has an impossible transform")
    return steps


def _is_sound(step: Step, count: int) -> bool:
    return (
        step.target < count
        and step.shift <= MAX_SHIFT
        and len(step.terms) < count
        and all(step.target != source < count for source, _ in step.terms)
        and sum(abs(weight) for _, weight in step.terms) <= MAX_TOTAL_WEIGHT
    )
