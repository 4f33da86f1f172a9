"""RLE (PS3.5 annex G). Encoders differ in whether runs cross rows, and in when two equal bytes are a run."""

import struct
from collections.abc import Iterator
from itertools import accumulate, product

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import Frame
from workers.codecs.compiled import compiled, inlined

Bytes = NDArray[np.uint8]

_HEADER = struct.Struct("<16L")
_PARAMETERS = struct.Struct("4B")  # rows apart; the shortest run after a run, and after a literal; thrift
_LONGEST = 128
_HABITS = ((2, 3, 0), (2, 2, 0), (3, 3, 0), (2, 2, 1))
"""Those of scanners and GDCM, pydicom, DCMTK, and imagecodecs."""
_BLOCK_BYTES = 16
"""Philips' CX50 takes a row in blocks of this size. Its parameters are that one byte."""


def candidates(_coded: bytes) -> Iterator[bytes]:
    yield bytes([_BLOCK_BYTES])  # first, so that it loses a tie
    for rows_apart, habit in product((1, 0), _HABITS):
        yield _PARAMETERS.pack(rows_apart, *habit)


def code(frame: Frame, parameters: bytes) -> bytes:
    big_endian = np.ascontiguousarray(frame, frame.dtype.newbyteorder(">"))
    segments = []
    for plane in big_endian.view(np.uint8).reshape(*frame.shape[:2], -1).transpose(2, 0, 1):
        packed = np.zeros(2 * plane.size + 1, np.uint8)
        length = _pack_plane(plane.copy(), parameters, packed)
        segments.append(packed[: length + length % 2].tobytes())
    offsets = list(accumulate(map(len, segments[:-1]), initial=_HEADER.size))
    return _HEADER.pack(len(segments), *offsets, *[0] * (15 - len(offsets))) + b"".join(segments)


def _pack_plane(plane: Bytes, parameters: bytes, packed: Bytes) -> int:
    if parameters == bytes([_BLOCK_BYTES]):
        return _pack_blocks(plane, packed)
    rows_apart, after_run, after_literal, is_thrifty = _PARAMETERS.unpack(parameters)
    if min(after_run, after_literal) < 2:
        raise ValueError("a run has at least two bytes")
    return _pack(plane if rows_apart else plane.reshape(1, -1), after_run, after_literal, is_thrifty, packed)


@compiled
def _pack_blocks(lines: Bytes, packed: Bytes) -> int:
    """A run is made of whole blocks of one value, and a literal of the others and of any that ends a run."""
    written = 0
    for row in range(len(lines)):
        line, at, literal, run = lines[row], 0, 0, 0
        while at < len(line):
            run = 0 if 0 < run < _LONGEST else _run_length(line, at) // _BLOCK_BYTES * _BLOCK_BYTES
            if run:
                packed[written], packed[written + 1] = 257 - run, line[at]
                written, at, literal = written + 2, at + run, 0
                continue
            if literal in (0, _LONGEST):
                written, literal = written + 1, 0
            for _ in range(min(_BLOCK_BYTES, len(line) - at)):
                packed[written - literal - 1], packed[written] = literal, line[at]
                written, at, literal = written + 1, at + 1, literal + 1
    return written


@compiled
def _pack(lines: Bytes, after_run: int, after_literal: int, is_thrifty: int, packed: Bytes) -> int:
    """Fill `packed`, which has two bytes for each of `lines`. Gives its length."""
    written, as_literals = 0, lines.shape[1] - -lines.shape[1] // _LONGEST
    for row in range(len(lines)):
        end = _pack_line(lines[row], after_run, after_literal, is_thrifty, packed, written)
        if is_thrifty and end - written > as_literals:
            end = _pack_line(
                lines[row], after_run + _LONGEST, after_literal + _LONGEST, is_thrifty, packed, written
            )
        written = end
    return written


@inlined
def _pack_line(
    line: Bytes, after_run: int, after_literal: int, is_thrifty: int, packed: Bytes, written: int
) -> int:
    """A thrifty literal takes in one run of two, if it can then go on to another run."""
    at = literal = pairs = 0
    while at < len(line):
        run = _run_length(line, at)
        if (
            is_thrifty
            and run == 2
            and literal
            and not pairs
            and _has_run_before(line, at + 2, at - literal + _LONGEST)
        ):
            run = pairs = 1
        if run >= (after_literal if literal else after_run):
            packed[written], packed[written + 1] = 257 - run, line[at]
            written, at, literal = written + 2, at + run, 0
            continue
        if literal in (0, _LONGEST):
            written, literal, pairs = written + 1, 0, 0
        packed[written - literal - 1], packed[written] = literal, line[at]
        written, at, literal = written + 1, at + 1, literal + 1
    return written


@inlined
def _run_length(line: Bytes, at: int) -> int:
    run = 1
    while run < _LONGEST and at + run < len(line) and line[at + run] == line[at]:
        run += 1
    return run


@inlined
def _has_run_before(line: Bytes, start: int, end: int) -> bool:
    """Whether the next run begins after `start`, and before `end`."""
    for at in range(start, min(end, len(line) - 1)):
        if line[at] == line[at + 1]:
            return at > start
    return False
