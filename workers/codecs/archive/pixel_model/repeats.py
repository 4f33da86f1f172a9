"""The shortcut for still and blank areas: one flag says that a pixel repeats what its neighbours repeat."""

import numpy as np

from workers.codecs.archive.arithmetic import Coder, code_bit
from workers.codecs.archive.pixel_model.planes import NONE, Plane, Words, read
from workers.codecs.compiled import inlined

_ALL_EQUAL = 31
_USE_BITS = 10
_MOST_USES = (1 << _USE_BITS) - 1
_ONE = 1 << 21
_RATES = np.array([65536 // (uses + 2) for uses in range(_MOST_USES + 1)], np.int32)


def counters() -> Words:
    """Finer and slower than the coder's own, since most flags are all but certain."""
    return np.full(1 << 12, _ONE // 2 << _USE_BITS, np.int32)


@inlined
def flatness(plane: Plane, at: int) -> int:
    """Which of five pairs of neighbours are equal."""
    levels, above = plane.levels, at - plane.stride
    west, north, north_west = read(levels, at - 1), read(levels, above), read(levels, above - 1)
    return (
        (west == read(levels, at - 2))
        | (north == north_west) << 1
        | (west == north_west) << 2
        | (north == read(levels, above + 1)) << 3
        | (north == read(levels, above - plane.stride)) << 4
    )


@inlined
def agrees(plane: Plane, at: int, distance: int) -> int:
    return 1 if read(plane.levels, at) == read(plane.levels, at + distance) else 0


@inlined
def likeness(plane: Plane, at: int, reference: int) -> int:
    """Which neighbours equal a reference's."""
    above = at - plane.stride
    return (
        agrees(plane, at - 1, reference)
        | agrees(plane, above, reference) << 1
        | agrees(plane, above + 1, reference) << 2
        | agrees(plane, above - 1, reference) << 3
        | (agrees(plane, at - 2, reference) & agrees(plane, above - plane.stride, reference)) << 4
    )


@inlined
def expected(plane: Plane, at: int, flat: int, like: int) -> tuple[int, int]:
    """The level that the pixel may repeat, or `NONE`, and the context of its flag."""
    levels, stride = plane.levels, plane.stride
    first, second, third, _ = plane.references
    if (
        plane.channel
        and agrees(plane, at + first, third - first)
        and likeness(plane, at, second) == _ALL_EQUAL
    ):
        source, distance = 0, second
    elif like == _ALL_EQUAL:
        source, distance = 1, first
    elif flat == _ALL_EQUAL:
        source, distance = 2, -1
    else:
        return NONE, 0
    level, above = read(levels, at + distance), at - stride
    farther = (
        agrees(plane, at - 3, distance)
        & agrees(plane, above + 3, distance)
        & agrees(plane, above - stride + 1, distance)
        & agrees(plane, above - stride - 1, distance)
    )
    context = (
        source
        | (flat == _ALL_EQUAL) << 2
        | (level == read(levels, at - 1)) << 3
        | agrees(plane, at + first, second - first) << 4
        | agrees(plane, above + 2, distance) << 5
        | farther << 6
        | (agrees(plane, at + first, -1) & agrees(plane, at + first, -stride)) << 7
        | (read(plane.errors, at + first) == 0) << 8
        | (level == 0) << 9
        | (read(plane.errors, at - 1) + read(plane.errors, above + 1) == 0) << 10
        | (read(plane.errors, at + first + 1) + read(plane.errors, at + first + stride) == 0) << 11
    )
    return level, context


@inlined
def is_likely(table: Words, context: int) -> bool:
    """Otherwise the full model does better, and no flag is coded."""
    return read(table, context) >> _USE_BITS >= _ONE * 7 // 8


@inlined
def code_flag(coder: Coder, table: Words, context: int, repeats: bool) -> int:
    return code_bit(coder, read(table, context) >> _USE_BITS + 5, repeats)


@inlined
def learn(table: Words, context: int, repeats: bool) -> None:
    counter = read(table, context)
    probability, uses = counter >> _USE_BITS, counter & _MOST_USES
    probability += ((_ONE - 1 if repeats else 0) - probability) * read(_RATES, uses) + 65535 * repeats >> 16
    table[np.uint64(context)] = probability << _USE_BITS | min(uses + 1, _MOST_USES)
