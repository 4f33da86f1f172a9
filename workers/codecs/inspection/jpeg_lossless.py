"""Whether a lossless JPEG stream is sound (ITU-T T.81 annex H).

libjpeg only warns where a scan ends early, runs on or holds a bad code, and its binding drops the warning.
But the decoded samples and the Huffman table fix the length of a scan to the bit, so that is compared.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import Frame
from workers.codecs.inspection import jpeg_markers

_HUFFMAN_FRAME, _HUFFMAN_TABLES, _RESTART_INTERVAL = 0xC3, 0xC4, 0xDD
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_NO_CODE = 1 << 30
"""The cost of a difference that the table cannot code: more bits than any scan could spare."""
_PADDING_BYTES = 2
"""Encoders flush whole words, or make the length even, ahead of the end marker."""
_STRIP_SAMPLES = 1 << 16
CATEGORIES = np.frexp(np.abs(np.arange(1 << 16).astype(np.int16).astype(np.float32)))[1]
"""For each difference modulo 2 ** 16, its SSSS (table H.2)."""


class Condition(IntEnum):
    SOUND = 0
    IRREGULAR = 1
    """No sound encoder writes it so, but a faulty one may have, with every value right."""
    DAMAGED = 2


class _Arithmetic(NamedTuple):
    """The integer types in which an encoder holds samples, their first prediction, and differences."""

    samples: str = "u2"
    first: str = "u2"
    differences: str = "u2"


_IN_BYTES = (
    _Arithmetic("i1", "i1"),
    _Arithmetic("i1"),
    _Arithmetic(differences="i1"),
    _Arithmetic(differences="u1"),
)
"""How scanners code 8-bit samples. Their differences are right modulo 256, and decoders keep the low byte."""


@dataclass(frozen=True)
class _Scan:
    components: list[int]
    costs: list[NDArray[np.int32]]
    """For each component, the bits that each difference takes."""
    predictor: int
    shift: int
    restart_interval: int
    coded: bytes


def condition(data: bytes, decoded: Frame, precision: int) -> Condition:
    """`decoded` is what libjpeg gave for `data`, with no colour conversion."""
    words = decoded.reshape(*decoded.shape[:2], -1)
    worst = Condition.IRREGULAR if int(words.max()) >> precision else Condition.SOUND
    for scan in _scans(data):
        found = _scan_condition(scan, words, precision, _Arithmetic())
        for arithmetic in _IN_BYTES if precision == 8 else ():
            if found is not Condition.SOUND:
                found = min(found, _scan_condition(scan, words, precision, arithmetic))
        worst = max(worst, found)
    return worst


def _scans(data: bytes) -> Iterator[_Scan]:
    """None for arithmetic coding or subsampled components, which are not checked."""
    tables: dict[int, NDArray[np.int32]] = {}
    names, interval = b"", 0
    for (marker, payload, _, end), following in pairwise(jpeg_markers.segments(data)):
        if marker == _HUFFMAN_FRAME and (payload[5] == 1 or set(payload[7::3]) == {0x11}):
            names = payload[6::3]
        elif marker == _HUFFMAN_TABLES:
            tables.update(_tables(payload))
        elif marker == _RESTART_INTERVAL:
            interval = int.from_bytes(payload, "big")
        elif marker == jpeg_markers.START_OF_SCAN and names:
            listed, selectors = payload[1:-3:2], payload[2:-3:2]
            if not all(selector >> 4 in tables for selector in selectors):
                return
            whole = len(listed) == len(names)  # some encoders give all components one name
            components = list(range(len(names))) if whole else [max(0, names.find(name)) for name in listed]
            costs = [tables[selector >> 4] for selector in selectors]
            yield _Scan(
                components, costs, payload[-3], payload[-1] & 15, interval, data[end : following.start]
            )


def _tables(payload: bytes) -> Iterator[tuple[int, NDArray[np.int32]]]:
    while len(payload) > 17:
        lengths = [length for length, count in enumerate(payload[1:17], 1) for _ in range(count)]
        by_category = np.full(256, _NO_CODE, np.int32)
        for category, length in reversed(list(zip(payload[17:], lengths, strict=False))):
            by_category[category] = length + category % 16  # SSSS 16 has no further bits (H.1.2.2)
        yield payload[0], by_category[CATEGORIES]
        payload = payload[17 + len(lengths) :]


def _scan_condition(scan: _Scan, words: Frame, precision: int, arithmetic: _Arithmetic) -> Condition:
    rows, columns = words.shape[:2]
    step = scan.restart_interval // columns or rows
    intervals, starts = _RESTART.split(scan.coded), range(0, rows, step)
    if len(intervals) < len(starts) or any(rest.strip(b"\0\xff") for rest in intervals[len(starts) :]):
        return Condition.DAMAGED
    worst = Condition.SOUND
    first = np.int32(1 << max(0, precision - scan.shift - 1)).astype(arithmetic.first)
    for start, coded in zip(starts, intervals, strict=False):
        bits = 0
        for component, costs in zip(scan.components, scan.costs, strict=True):
            plane = words[start : start + step, :, component].astype(arithmetic.samples, copy=False)
            for strip in _differences(plane, scan, int(first)):
                wrapped = strip.astype(arithmetic.differences).astype(np.uint16, copy=False)
                bits += int(costs.take(wrapped).sum(dtype=np.int64))
        worst = max(worst, _fit(coded.rstrip(b"\xff").replace(b"\xff\0", b"\xff"), bits))
    return worst


def _differences(plane: Frame, scan: _Scan, first: int) -> Iterator[NDArray[np.int32]]:
    """Samples less their predictions (H.1.2.1), in strips, so that a large frame is never copied whole."""
    yield np.diff(plane[0].astype(np.int32) >> scan.shift, prepend=np.int32(first))
    height = 1 + _STRIP_SAMPLES // plane.shape[1]
    for top in range(0, len(plane) - 1, height):
        strip = plane[top : top + height + 1].astype(np.int32) >> scan.shift
        yield np.diff(strip[:, 0])
        yield strip[1:, 1:] - prediction(scan.predictor, strip[1:, :-1], strip[:-1, 1:], strip[:-1, :-1])


def prediction(
    predictor: int, left: NDArray[np.int32], above: NDArray[np.int32], corner: NDArray[np.int32]
) -> NDArray[np.int32]:
    match predictor:  # table H.1
        case 4:
            return left + above - corner
        case 5:
            return left + ((above - corner) >> 1)
        case 6:
            return above + ((left - corner) >> 1)
        case 7:
            return (left + above) >> 1
    return {2: above, 3: corner}.get(predictor, left)


def _fit(coded: bytes, bits: int) -> Condition:
    """How well a run of coded bytes fits the number of bits that it should hold."""
    length, spare = -(-bits // 8), -bits % 8
    if length > len(coded):
        return Condition.DAMAGED
    fill = (1 << spare) - 1
    padded = coded[length - 1] & fill in (0, fill) and not coded[length:].strip(b"\0\xff")
    near = len(coded) - length <= _PADDING_BYTES
    return (
        Condition.SOUND if padded and near else Condition.IRREGULAR if padded or near else Condition.DAMAGED
    )
