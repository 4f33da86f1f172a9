"""One lossless JPEG-LS scan of one component (T.87 annex A), compiled.

An encoder knows every sample beforehand, so a whole row's contexts and predictions are worked out with
vector instructions. What is left for each sample has no branch that depends on the picture.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.cpython.unsafe import numbers
from numpy.typing import NDArray

from workers.codecs.compiled import compiled, inlined, int64

Array = NDArray[Any]

_leading_zeros = cast(Any, numbers.leading_zeros)
_index = cast(Any, np.uint64)
"""An unsigned index spares numba's test for a negative one."""
_int32 = cast(Callable[[Any], int], np.int32)

_RUN_ORDERS = np.array([0] * 4 + [1] * 4 + [2] * 4 + [3] * 4 + [4, 4, 5, 5, 6, 6, 7, 7, *range(8, 16)])
"""J, of A.7.1.1."""
_REGULAR_CONTEXTS = 365
_A, _B, _C, _N = range(4)
"""A context's counters (A.2.1). The two run interruption contexts keep Nn in B's place."""
_RESET_BITS = 6
RESET = 1 << _RESET_BITS


def encode(frame: Array, precision: int, thresholds: tuple[int, int, int]) -> bytes:
    """The coded data between the scan's header and the next marker. `frame` is contiguous and unsigned."""
    columns, frame = frame.shape[1], frame.view()
    frame.flags.writeable = False  # or numba compiles a second time for the other kind
    counters = np.zeros((_REGULAR_CONTEXTS + 2, 4), np.int32)
    counters[:, _A], counters[:, _N] = max(2, ((1 << precision) + 32) // 64), 1
    # A sample takes at most LIMIT bits, with the end of a run before it. Untouched pages cost nothing.
    words = np.empty(frame.size * (_limit(precision) + 1) // 32 + 4, np.uint32)
    rows = np.zeros((5, columns + 2), np.int32)
    bits = _code_rows(frame, precision, thresholds, counters.ravel(), words, *rows)
    stuffed = np.empty(bits // 7 + 8, np.uint8)
    return stuffed[: _stuff(words, bits, stuffed)].tobytes()


@inlined
def _limit(precision: int) -> int:
    return 2 * (precision + max(8, precision))


@compiled
def _code_rows(
    frame: Array,
    precision: int,
    thresholds: tuple[int, int, int],
    counters: Array,
    words: Array,
    above: Array,
    row: Array,
    contexts: Array,
    errors: Array,
    floors: Array,
) -> int:
    """Fills `words` with the bits, not yet stuffed, and gives their number. Column x is at `row[x + 1]`."""
    columns, top, limit = frame.shape[1], (1 << precision) - 1, _limit(precision)
    held = bits = run_index = 0
    for y in range(frame.shape[0]):
        above, row = row, above
        for column in range(columns):
            row[_index(column + 1)] = frame[y, column] & top
        row[0], above[columns + 1] = above[1], above[columns]
        _model_row(above, row, top, thresholds, contexts, errors, floors)
        x = 0
        while x < columns:
            context = int64(contexts[_index(x)])
            if context != 0:
                error, floor = int64(errors[_index(x)]), int64(floors[_index(x)])
                error, order = _regular(counters, context, error, floor, precision)
                held, bits = _put_golomb(words, held, bits, error, order, limit, precision)
                x += 1
                continue
            start, left = x, int64(row[_index(x)])
            while x < columns and row[_index(x + 1)] == left:
                x += 1
            length = x - start
            while length >= 1 << _RUN_ORDERS[run_index]:
                held, bits = _put(words, held, bits, 1, 1)
                length -= 1 << _RUN_ORDERS[run_index]
                run_index = min(run_index + 1, 31)
            if x == columns:
                held, bits = _put(words, held, bits, min(length, 1), min(length, 1))
                break
            length_bits = _RUN_ORDERS[run_index] + 1
            held, bits = _put(words, held, bits, length, length_bits)
            error, order = _interruption(counters, int64(row[x + 1]), left, int64(above[x + 1]), precision)
            held, bits = _put_golomb(words, held, bits, error, order, limit - length_bits, precision)
            run_index = max(run_index - 1, 0)
            x += 1
    _put(words, held, bits, 0, 32)
    words[(bits >> 5) + 1] = 0
    return bits


@inlined
def _model_row(
    above: Array,
    row: Array,
    top: int,
    thresholds: tuple[int, int, int],
    contexts: Array,
    errors: Array,
    floors: Array,
) -> None:
    """A.3 and A.4.1. Context 0 starts a run.

    An error has its context's sign, and lacks the bias correction. A floor is the least correction that
    leaves the prediction within the samples' range.
    """
    t1, t2, t3 = _int32(thresholds[0]), _int32(thresholds[1]), _int32(thresholds[2])
    for x in range(len(row) - 2):
        a, b, c, d = row[_index(x)], above[_index(x + 1)], above[_index(x)], above[_index(x + 2)]
        first, second = _quantised(_int32(d - b), t1, t2, t3), _quantised(_int32(b - c), t1, t2, t3)
        context = _int32(81 * first + 9 * second + _quantised(_int32(c - a), t1, t2, t3))
        prediction = min(max(_int32(a + b - c), min(a, b)), max(a, b))
        error = _int32(row[_index(x + 1)] - prediction)
        contexts[_index(x)] = abs(context)
        errors[_index(x)] = -error if context < 0 else error
        floors[_index(x)] = prediction - top if context < 0 else -prediction


@inlined
def _quantised(gradient: int, t1: int, t2: int, t3: int) -> int:
    size = _int32(abs(gradient))
    level = _int32(size > 0) + _int32(size >= t1) + _int32(size >= t2) + _int32(size >= t3)
    return _int32(-level if gradient < 0 else level)


@inlined
def _regular(counters: Array, context: int, error: int, floor: int, precision: int) -> tuple[int, int]:
    """A.4.2 to A.6: the mapped error and the Golomb code's order."""
    at = 4 * context
    a, b = int64(counters[_index(at + _A)]), int64(counters[_index(at + _B)])
    c, n = int64(counters[_index(at + _C)]), int64(counters[_index(at + _N)])
    error = _reduced(error - min(max(c, floor), floor + (1 << precision) - 1), precision)
    order = _order(a, n)
    inverted = error ^ (((2 * b + n - 1) & (order - 1)) >> 63)
    halve = n >> _RESET_BITS
    a, b, n = (a + abs(error)) >> halve, (b + error) >> halve, (n >> halve) + 1
    too_low, too_high = (b + n - 1) >> 63, -b >> 63
    b += (n & too_low) - (n & too_high)
    counters[_index(at + _A)], counters[_index(at + _N)] = a, n
    counters[_index(at + _B)] = min(max(b, 1 - n), 0)
    counters[_index(at + _C)] = min(max(c + too_low - too_high, -128), 127)
    return (2 * inverted) ^ (inverted >> 63), order


@inlined
def _interruption(counters: Array, sample: int, left: int, above: int, precision: int) -> tuple[int, int]:
    """A.7.2: the mapped error and the Golomb code's order, for the sample that ends a run."""
    kind = int64(left == above)
    at = 4 * (_REGULAR_CONTEXTS + kind)
    a, negatives, n = int64(counters[at + _A]), int64(counters[at + _B]), int64(counters[at + _N])
    error = _reduced(above - sample if left > above else sample - above, precision)
    order = _order(a + kind * (n >> 1), n)
    favours_positive = order == 0 and 2 * negatives < n
    mapped = 2 * abs(error) - kind - int64(error > 0 if favours_positive else error < 0)
    halve = n >> _RESET_BITS
    counters[at + _A] = (a + ((mapped + 1 - kind) >> 1)) >> halve
    counters[at + _B] = (negatives + int64(error < 0)) >> halve
    counters[at + _N] = (n >> halve) + 1
    return mapped, order


@inlined
def _reduced(error: int, precision: int) -> int:
    """A.4.5."""
    return (error << (64 - precision)) >> (64 - precision)


@inlined
def _order(magnitudes: int, count: int) -> int:
    """The least k for which `count << k` reaches `magnitudes`."""
    order: int = max(_leading_zeros(count) - _leading_zeros(magnitudes), 0)
    return order + int64(count << order < magnitudes)


@inlined
def _put_golomb(
    words: Array, held: int, bits: int, value: int, order: int, limit: int, precision: int
) -> tuple[int, int]:
    """A.5.3."""
    zeros = value >> order
    if zeros >= limit - precision - 1:
        zeros, value, order = limit - precision - 1, value - 1, precision
    while zeros + order >= 32:
        held, bits = _put(words, held, bits, 0, min(zeros, 16))
        zeros -= min(zeros, 16)
    return _put(words, held, bits, (1 << order) | (value & ((1 << order) - 1)), zeros + 1 + order)


@inlined
def _put(words: Array, held: int, bits: int, code: int, length: int) -> tuple[int, int]:
    """Up to 32 bits. The current word is always written, and is right once it is full."""
    held = (held << length) | code
    words[_index(bits >> 5)] = held >> ((bits + length) & 31)
    return held, bits + length


@compiled
def _stuff(words: Array, bits: int, out: Array) -> int:
    """A.1: a byte after FF holds only seven bits. Gives the number of bytes."""
    read = written = 0
    after_ff = 0
    while read < bits or after_ff:
        pair = (int64(words[_index(read >> 5)]) << 32) | int64(words[_index((read >> 5) + 1)])
        ahead = (pair >> (32 - (read & 31))) & 0xFFFFFFFF
        has_ff = (~ahead - 0x01010101) & ahead & 0x80808080
        if has_ff or after_ff or read + 32 > bits:
            byte = ahead >> (24 + after_ff)
            out[_index(written)] = byte
            read, written, after_ff = read + 8 - after_ff, written + 1, int64(byte == 0xFF)
        else:
            for place in range(4):
                out[_index(written + place)] = ahead >> (24 - 8 * place)
            read, written = read + 32, written + 4
    return written
