"""What the marker segments of a Huffman-coded JPEG image say of its scans (T.81 annex B)."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from workers.codecs.base import CodecError
from workers.codecs.coefficients import huffman
from workers.codecs.inspection import jpeg_markers

BASELINE, EXTENDED, LOSSLESS = 0xC0, 0xC1, 0xC3
HUFFMAN_TABLES, QUANTISATION_TABLES, RESTART_INTERVAL = 0xC4, 0xDB, 0xDD
MAX_COMPONENTS = 4  # in a scan (B.2.3); DICOM has one or three
_MAX_SAMPLING = 4  # B.2.2


class Component(NamedTuple):
    name: int
    across: int
    down: int
    """With `across`, its sampling factors."""
    quantisation_table: int


class FrameHeader(NamedTuple):
    process: int
    precision: int
    rows: int
    columns: int
    components: tuple[Component, ...]


@dataclass(frozen=True)
class Scan:
    """A scan header, with the tables and the restart interval that are in force at it."""

    frame: FrameHeader
    components: tuple[int, ...]
    """Their places in the frame header."""
    selectors: bytes
    """For each, 16 times the number of its DC table, plus that of its AC table."""
    parameters: bytes
    """The header's last three bytes. In lossless JPEG they hold the predictor and the point transform."""
    huffman_tables: Mapping[int, huffman.Table]
    quantisation_tables: Mapping[int, tuple[int, ...]]
    restart_interval: int
    start: int
    end: int
    """With `start`, where its coded data and restart markers lie."""

    def tables(self) -> list[huffman.Table]:
        """For each component its DC table, then its AC table. Lossless JPEG has the first twice."""
        lossless = self.frame.process == LOSSLESS
        names = ((each >> 4, each >> 4 if lossless else huffman.AC + (each & 15)) for each in self.selectors)
        try:
            return [self.huffman_tables[name] for pair in names for name in pair]
        except KeyError:
            raise CodecError("a JPEG scan uses a Huffman table that is not defined") from None


def scans(data: bytes) -> list[Scan]:
    """Raises `CodecError` unless each component is in one scan, as in sequential and lossless JPEG."""
    found: list[Scan] = []
    for scan in _scans(data):
        found.append(scan)
        if len(found) > MAX_COMPONENTS:
            break
    coded = sorted(index for scan in found for index in scan.components)
    if not found or coded != list(range(len(found[0].frame.components))):
        raise CodecError("a JPEG frame does not have each component in one scan")
    return found


def _scans(data: bytes) -> Iterator[Scan]:
    frame, interval = None, 0
    codes: dict[int, huffman.Table] = {}
    steps: dict[int, tuple[int, ...]] = {}
    segments = list(jpeg_markers.segments(data))
    for (marker, payload, _, end), following in zip_longest(segments, segments[1:]):
        if marker in (BASELINE, EXTENDED, LOSSLESS) and frame is None:
            frame = _frame_header(marker, payload)
        elif marker == HUFFMAN_TABLES:
            codes = codes | dict(huffman.read_tables(payload))
        elif marker == QUANTISATION_TABLES:
            steps = steps | dict(_quantisation_tables(payload))
        elif marker == RESTART_INTERVAL:
            interval = int.from_bytes(payload[:2], "big")
        elif marker == jpeg_markers.START_OF_SCAN:
            if frame is None:
                raise CodecError("a JPEG frame is progressive, hierarchical or arithmetic-coded")
            listed, last = _listed(frame, payload), following.start if following else len(data)
            tables = codes if frame.process == LOSSLESS else huffman.TYPICAL | codes
            yield Scan(frame, listed, payload[2:-3:2], payload[-3:], tables, steps, interval, end, last)


def _frame_header(process: int, payload: bytes) -> FrameHeader:
    if len(payload) < 9 or len(payload) != 6 + 3 * payload[5] or payload[5] > MAX_COMPONENTS:
        raise CodecError("a JPEG frame header is malformed")
    precision, rows, columns = struct.unpack_from(">BHH", payload)
    fields = struct.iter_unpack("3B", payload[6:])
    components = tuple(Component(name, factors >> 4, factors & 15, table) for name, factors, table in fields)
    sampled = all(0 < factor <= _MAX_SAMPLING for each in components for factor in (each.across, each.down))
    if not (rows and columns and sampled):
        raise CodecError("a JPEG frame header gives no size, or impossible sampling factors")
    return FrameHeader(process, precision, rows, columns, components)


def _quantisation_tables(payload: bytes) -> Iterator[tuple[int, tuple[int, ...]]]:
    at = 0
    while at < len(payload):
        layout = struct.Struct(">64H" if payload[at] >> 4 else "64B")
        if at + 1 + layout.size > len(payload):
            raise CodecError("a JPEG quantisation table is cut short")
        yield payload[at] & 15, layout.unpack_from(payload, at + 1)
        at += 1 + layout.size


def _listed(frame: FrameHeader, payload: bytes) -> tuple[int, ...]:
    if len(payload) < 6 or len(payload) != 4 + 2 * payload[0]:
        raise CodecError("a JPEG scan header is malformed")
    names = bytes(component.name for component in frame.components)
    listed = payload[1:-3:2]
    if listed == names:  # some encoders give all components one name
        return tuple(range(len(names)))
    return tuple(map(names.find, listed))
