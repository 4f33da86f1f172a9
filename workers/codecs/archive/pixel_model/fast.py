"""The fast model: one linear predictor for a plane, and one symbol for a pixel.

Rows are coded in segments, and a segment that repeats other pixels takes one symbol in all.
"""

from typing import NamedTuple

import numpy as np

from workers.codecs.archive.arithmetic import Coder, code_number, is_decoding, is_overrun
from workers.codecs.archive.logistic import log2
from workers.codecs.archive.pixel_model import fitting, planes, symbols
from workers.codecs.archive.pixel_model.levels import Levels
from workers.codecs.archive.pixel_model.planes import Plane, Role, Taps, Words, read
from workers.codecs.archive.pixel_model.symbols import code_symbol
from workers.codecs.archive.pixel_model.vectors import differences, weighted_sum
from workers.codecs.compiled import compiled, inlined

_TAP_COUNTS = {  # in the plane itself, and in each reference
    Role(0, has_past=False): (18, 0, 0, 0, 0),
    Role(0, has_past=True): (12, 9, 5, 0, 0),
    Role(1, has_past=False): (10, 9, 0, 0, 0),
    Role(1, has_past=True): (6, 9, 5, 5, 0),
    Role(2, has_past=False): (6, 9, 0, 0, 9),
    Role(2, has_past=True): (6, 9, 1, 1, 9),
}
_SEGMENT = 16
_CODED, _AS_WEST, _AS_ABOVE, _AS_FIRST_REFERENCE, _AS_SECOND_REFERENCE = range(5)
_MODES = 5

# Errors are numbered. A symbol stands for a range of numbers, and extra bits say which.
_FIRST_NUMBERS = np.array([*range(25), 26, 28, 32, 40, 56, 88, 152], np.int32)
_EXTRA_BITS = np.array([0] * 24 + [1, 1, 2, 3, 4, 5, 6], np.int32)
_SYMBOLS = np.repeat(np.arange(symbols.COUNT, dtype=np.int32), [*1 << _EXTRA_BITS, 1])
_ESCAPE = symbols.COUNT - 1
_ACTIVITY_CLASSES = 36
"""Two for each doubling, up to errors of 16 bits."""
_MOST_SHIFT = 10
_NEAR_LEVEL, _BETWEEN_LEVELS, _FLAT, _LIKE_FIRST_REFERENCE, _LIKE_SECOND_REFERENCE = range(5)
_SITUATIONS = 5
_SUM, _ACTIVITY, _UNLIKE_FIRST, _UNLIKE_SECOND, _UNLIKE_WEST = range(5)


class _Channel(NamedTuple):
    by_modes: Words
    by_activity: Words
    modes: Words
    """Of the last segment that was coded in each column of segments, and one more."""
    above: Words
    """What the rows above give each pixel of a segment. It has a row for each of `_SUM` to `_UNLIKE_WEST`."""


class _Terms(NamedTuple):
    """Sums over other rows than the pixel's own, as rows of an offset and a weight."""

    levels: Taps
    errors: Taps


class _Prediction(NamedTuple):
    expected: int
    sign: int
    """The side of `expected` on which the prediction lay before it was rounded."""
    situation: int
    activity: int


class Model:
    def __init__(self, coder: Coder, levels: Levels) -> None:
        self._coder, self._top_level = coder, len(levels.values) - 1
        self._channels: dict[int, _Channel] = {}

    def code(self, role: Role, plane: Plane) -> None:
        if role.channel not in self._channels:
            self._channels[role.channel] = _Channel(
                by_modes=symbols.tables(_MODES**3),
                by_activity=symbols.tables(_SITUATIONS * _ACTIVITY_CLASSES),
                modes=np.zeros(plane.columns // _SEGMENT + 2, np.int32),
                above=np.zeros((_UNLIKE_WEST + 1, _SEGMENT), np.int32),
            )
        taps = planes.taps(plane, _TAP_COUNTS[role])
        weights = np.zeros(len(taps), np.int32) if is_decoding(self._coder) else fitting.weights(plane, taps)
        _code_weights(self._coder, weights)
        by_offset = dict.fromkeys((-1, -2, -3), 0)  # those in the pixel's own row must wait for their pixels
        others = []
        for offset, weight in zip(taps[:, 0].tolist(), weights.tolist(), strict=True):
            if offset in by_offset:
                by_offset[offset] = weight
            else:
                others.append((offset, weight))
        terms = _Terms(np.array(others, np.int64), _activity_terms(plane))
        by_west = by_offset[-1], by_offset[-2], by_offset[-3]
        _code_plane(self._coder, plane, self._channels[role.channel], terms, by_west, self._top_level)


def _activity_terms(plane: Plane) -> Taps:
    """Return the terms of a pixel's activity, but for the two errors to its west."""
    above, there = -plane.stride, plane.references[0]
    once = (2 * above, above - 2, above - 1, above + 1, above + 2, there + 1, there + plane.stride)
    return np.array([(above, 3), (there, 2), *((offset, 1) for offset in once)], np.int64)


@compiled
def _code_weights(coder: Coder, weights: Words) -> None:
    for tap in range(len(weights)):
        weights[tap] = code_number(coder, fitting.BITS, weights[tap] + fitting.LIMIT) - fitting.LIMIT


@compiled
def _code_plane(
    coder: Coder, plane: Plane, state: _Channel, terms: _Terms, by_west: tuple[int, int, int], top_level: int
) -> None:
    for row in range(plane.rows):
        if is_overrun(coder):
            return
        first, mode = plane.start + row * plane.stride, _CODED
        planes.begin_row(plane, first)
        for segment, start in enumerate(range(first, first + plane.columns, _SEGMENT)):
            end = min(start + _SEGMENT, first + plane.columns)
            if _is_outside(plane, start, end):
                mode = _AS_WEST
            else:
                above = read(state.modes, segment)
                context = (mode * _MODES + above) * _MODES + read(state.modes, segment + 1)
                mode = _CODED if is_decoding(coder) else _mode_of(plane, start, end, above)
                mode = min(code_symbol(coder, state.by_modes, context, mode), _MODES - 1)
            state.modes[segment] = mode
            if mode == _CODED:
                _code_segment(coder, plane, state, terms, by_west, top_level, start, end)
            else:
                _repeat(plane, start, end, mode)
        planes.end_row(plane, first + plane.columns - 1)


@inlined
def _is_outside(plane: Plane, start: int, end: int) -> bool:
    while start < end and not planes.is_inside(plane, start):
        start += 1
    return start == end


@inlined
def _source(plane: Plane, start: int, mode: int) -> tuple[int, int]:
    """The first pixel that a segment repeats, and the step to the next."""
    if mode == _AS_WEST:
        return start - 1, 0
    return start + (-plane.stride if mode == _AS_ABOVE else plane.references[mode - _AS_FIRST_REFERENCE]), 1


@inlined
def _mode_of(plane: Plane, start: int, end: int, likeliest: int) -> int:
    for turn in range(_MODES):
        mode = _MODES - turn if turn else likeliest
        if mode != _CODED:
            source, step = _source(plane, start, mode)
            at = start
            while at < end and (
                read(plane.levels, at) == read(plane.levels, source) or not planes.is_inside(plane, at)
            ):
                at, source = at + 1, source + step
            if at == end:
                return mode
    return _CODED


@inlined
def _repeat(plane: Plane, start: int, end: int, mode: int) -> None:
    source, step = _source(plane, start, mode)
    for at in range(start, end):
        plane.levels[np.uint64(at)], plane.errors[np.uint64(at)] = read(plane.levels, source), 0
        source += step


@inlined
def _code_segment(
    coder: Coder,
    plane: Plane,
    state: _Channel,
    terms: _Terms,
    by_west: tuple[int, int, int],
    top_level: int,
    start: int,
    end: int,
) -> None:
    """All that other rows give is worked out first, for the whole segment at once."""
    levels, errors, above = plane.levels, plane.errors, state.above
    weighted_sum(above[_SUM], levels, start, terms.levels, _SEGMENT)
    weighted_sum(above[_ACTIVITY], errors, start, terms.errors, _SEGMENT)
    differences(above[_UNLIKE_FIRST], levels, start - plane.stride, plane.references[0], _SEGMENT)
    differences(above[_UNLIKE_SECOND], levels, start - plane.stride, plane.references[1], _SEGMENT)
    differences(above[_UNLIKE_WEST], levels, start - plane.stride, -1, _SEGMENT)
    west, west_error = read(levels, start - 1), read(errors, start - 1)
    for at in range(start, end):
        if not planes.is_inside(plane, at):
            planes.pad(plane, at)
            west, west_error = read(levels, at), read(errors, at)
            continue
        pixel = at - start
        total = read(above[_SUM], pixel) + fitting.ONE // 2 + by_west[2] * read(levels, at - 3)
        total += by_west[1] * read(levels, at - 2) + by_west[0] * west
        situation, expected = _expectation(plane, above, at, pixel, west, total, top_level)
        sign = 1 if situation >= _FLAT else 2 * ((total >> (fitting.FRACTION_BITS - 1)) & 1) - 1
        activity = read(above[_ACTIVITY], pixel) + read(errors, at - 2) + 3 * west_error
        prediction = _Prediction(expected, sign, situation, activity)
        west = _code_level(coder, state.by_activity, prediction, top_level, read(levels, at))
        west_error = abs(west - expected)
        levels[np.uint64(at)], errors[np.uint64(at)] = west, west_error


@inlined
def _expectation(
    plane: Plane, above: Words, at: int, pixel: int, west: int, total: int, top_level: int
) -> tuple[int, int]:
    levels, (first, second, _, _) = plane.levels, plane.references
    if not read(above[_UNLIKE_FIRST], pixel) | (west ^ read(levels, at - 1 + first)):
        return _LIKE_FIRST_REFERENCE, read(levels, at + first)
    if plane.channel and not read(above[_UNLIKE_SECOND], pixel) | (west ^ read(levels, at - 1 + second)):
        return _LIKE_SECOND_REFERENCE, read(levels, at + second)
    if not read(above[_UNLIKE_WEST], pixel) | (west ^ read(levels, at - 2)):
        return _FLAT, west
    between = 1 - (total + fitting.ONE // 4 >> fitting.FRACTION_BITS - 1 & 1)
    return _NEAR_LEVEL + between, max(0, min(total >> fitting.FRACTION_BITS, top_level))


@inlined
def _code_level(coder: Coder, table: Words, prediction: _Prediction, top_level: int, level: int) -> int:
    """The errors in order are 0, +1, -1, +2 and so on, where + is the likelier side."""
    expected, sign, situation, activity = prediction
    activity_class = log2(activity + 8) - log2(8) >> 7
    shift = max(0, min((activity_class >> 1) - 3, _MOST_SHIFT)) if situation < _FLAT else 0
    number = symbol = 0
    if not is_decoding(coder):
        error = (level - expected) * sign
        number = 2 * abs(error) - (error > 0)
        symbol = read(_SYMBOLS, min(number >> shift, len(_SYMBOLS) - 1))
    symbol = code_symbol(coder, table, situation * _ACTIVITY_CLASSES + activity_class, symbol)
    if symbol == _ESCAPE:
        return min(code_number(coder, 8 if top_level < 256 else 16, level), top_level)
    least, bits = read(_FIRST_NUMBERS, symbol) << shift, read(_EXTRA_BITS, symbol) + shift
    number = least + code_number(coder, bits, number - least) if bits else least
    return max(0, min(expected + (number + 1 >> 1) * (2 * (number & 1) - 1) * sign, top_level))
