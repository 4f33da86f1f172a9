"""The binary arithmetic coder, and the counters that give it probabilities.

A model is written once for both directions: `code_bit` writes the bit that it is given or ignores it and
reads one, and returns the bit either way. A probability is that of a 1, in 65536ths, from 1 to 65535.
No call leaves the stream's bounds; `finished` and `require_end` tell afterwards whether one would have.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import CodecError
from workers.codecs.compiled import inlined, int64

Counters = NDArray[np.int32]
"""Each holds a probability above 8 bits that count its uses."""

EVEN, WHOLE = 1 << 15, 1 << 16
_LOW, _RANGE, _POSITION, _DECODING = range(4)  # in decoding, _LOW is the code's height above the low end
_WINDOW_BYTES = 4
_FULL_RANGE = 1 << 32
_LEAST_RANGE = 1 << 24
_MOST_USES = 255
_RATES = np.array([327680 // (10 * uses + 16) for uses in range(_MOST_USES + 1)], np.int32)
"""1 / (uses + 1.6), in 32768ths."""
_SURE_ONE, _SURE_ZERO = 65500, 36


class Coder(NamedTuple):
    state: NDArray[np.int64]
    stream: NDArray[np.uint8]


def encoder(most_bytes: int) -> Coder:
    return Coder(np.array([0, _FULL_RANGE, 0, 0], np.int64), np.empty(most_bytes + _WINDOW_BYTES, np.uint8))


def decoder(stream: bytes) -> Coder:
    code = int.from_bytes(stream[:_WINDOW_BYTES])
    state = np.array([code, _FULL_RANGE, _WINDOW_BYTES, 1], np.int64)
    return Coder(state, np.frombuffer(bytearray(stream), np.uint8))


def finished(coder: Coder) -> bytes:
    """What an encoder wrote."""
    if coder.state[_POSITION] > len(coder.stream):
        raise CodecError("the coded data outgrew its buffer")
    return coder.stream[: coder.state[_POSITION]].tobytes() + int(coder.state[_LOW]).to_bytes(_WINDOW_BYTES)


def require_end(coder: Coder) -> None:
    """A decoder reads exactly the bytes that the encoder wrote."""
    if coder.state[_POSITION] != len(coder.stream):
        raise CodecError("an archive group is damaged: its coded data is cut short or too long")


@inlined
def is_decoding(coder: Coder) -> bool:
    return bool(coder.state[_DECODING])


@inlined
def is_overrun(coder: Coder) -> bool:
    """A model checks this now and then, so that a damaged stream fails soon."""
    return bool(coder.state[_POSITION] > len(coder.stream))


@inlined
def code_bit(coder: Coder, probability: int, bit: int) -> int:
    low, width = coder.state[_LOW], coder.state[_RANGE]
    split = width * probability >> 16
    bit = (1 if low < split else 0) if coder.state[_DECODING] else (1 if bit else 0)
    _narrow(coder, split & (bit - 1), split if bit else width - split)
    return bit


@inlined
def next_point(coder: Coder) -> int:
    """In decoding, a number in the interval that comes next."""
    low, step = np.uint32(coder.state[_LOW]), np.uint32(coder.state[_RANGE] >> 16)  # a quicker division
    return min(int64(np.uint32(low // step)), WHOLE - 1)


@inlined
def code_interval(coder: Coder, start: int, end: int) -> None:
    """Code one of many symbols, which has the numbers from `start` up to `end`, out of `WHOLE`."""
    width = coder.state[_RANGE]
    step = width >> 16
    skipped, width = step * start, (width if end == WHOLE else step * end) - step * start
    state, stream = coder
    at = state[_POSITION]
    if state[_DECODING] and at + 2 <= len(stream):
        # As `_narrow`, with no branch to mispredict. An interval needs at most two bytes.
        count = int64(width < _LEAST_RANGE) + int64(width < _LEAST_RANGE >> 8)
        following = (int64(stream[np.uint64(at)]) << 8) | int64(stream[np.uint64(at + 1)])
        state[_LOW] = (((state[_LOW] - skipped) << 16) | following) >> (16 - 8 * count)
        state[_RANGE], state[_POSITION] = width << (8 * count), at + count
    else:
        _narrow(coder, skipped, width)


@inlined
def code_number(coder: Coder, bits: int, number: int) -> int:
    """One of up to 16 bits, with all values equally likely."""
    if coder.state[_DECODING]:
        number = next_point(coder) >> 16 - bits
    code_interval(coder, number << 16 - bits, number + 1 << 16 - bits)
    return number


@inlined
def _narrow(coder: Coder, skipped: int, width: int) -> None:
    state, stream = coder
    low = state[_LOW] - skipped if state[_DECODING] else state[_LOW] + skipped
    if low >= _FULL_RANGE:
        low -= _FULL_RANGE
        _carry(stream, min(state[_POSITION], len(stream)))
    while width < _LEAST_RANGE:
        at = state[_POSITION]
        if state[_DECODING]:
            low = low << 8 | (stream[at] if at < len(stream) else 0)
        else:
            if at < len(stream):
                stream[at] = low >> 24
            low = low << 8 & _FULL_RANGE - 1
        state[_POSITION] = at + 1
        width <<= 8
    state[_LOW], state[_RANGE] = low, width


@inlined
def _carry(stream: NDArray[np.uint8], at: int) -> None:
    while at > 0:
        at -= 1
        stream[at] = (int(stream[at]) + 1) & 255
        if stream[at]:
            break


def counters(*shape: int, probability: int = EVEN) -> Counters:
    return np.full(shape, probability << 8, np.int32)


@inlined
def probability_of(counter: int) -> int:
    return counter >> 8


@inlined
def updated(counter: int, bit: int) -> int:
    return moved(counter, _SURE_ONE if bit else _SURE_ZERO)


@inlined
def moved(counter: int, target: int) -> int:
    """It moves by 1 / (uses + 1.6) of the way: fast while it knows little, then slowly."""
    probability, uses = counter >> 8, counter & 255
    probability += (target - probability) * _RATES[uses] >> 15
    return int(probability << 8 | min(uses + 1, _MOST_USES))


@inlined
def code_counted(coder: Coder, table: Counters, context: int, bit: int) -> int:
    """Code a bit by one counter of a flat table, and update that."""
    bit = code_bit(coder, probability_of(table[context]), bit)
    table[context] = updated(table[context], bit)
    return bit
