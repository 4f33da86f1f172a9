"""The same coefficients under the Huffman tables that suit them best."""

import re

import numpy as np

from workers.codecs.coefficients import headers, huffman, image
from workers.codecs.coefficients.headers import Scan
from workers.codecs.coefficients.writing import Tokens
from workers.codecs.inspection import jpeg_markers

_PADDING = re.compile(rb"(\A|\xff[\xd0-\xd7])[\0-\x7f](?:[\0\xff]*?(?=\xff[\xd0-\xd7]|\Z))?")
"""In a scan's outline: the start of an interval, the bits that pad it, and any whole bytes that do."""


def optimise(data: bytes) -> bytes:
    """Only the Huffman tables, the coded data and padding change. Raises `CodecError`."""
    parsed = image.read(data)
    outline, scans = parsed.outline, headers.scans(parsed.outline)
    rewritten = {
        scan.start: (scan, tokens)
        for scan, tokens in zip(scans, image.tokenise(parsed.blocks, scans), strict=True)
    }
    parts, at = [], 0
    for segment in jpeg_markers.segments(outline):
        parts.append(outline[at : segment.start])
        at = segment.end
        if segment.marker == jpeg_markers.START_OF_SCAN:
            scan, tokens = rewritten[segment.end]
            parts.append(_scan(scan, tokens, segment.payload, outline[scan.start : scan.end]))
            at = scan.end
        elif segment.marker not in (headers.HUFFMAN_TABLES, jpeg_markers.END_OF_IMAGE):
            parts.append(outline[segment.start : segment.end])
    optimised = b"".join([*parts, jpeg_markers.END])
    return optimised if len(optimised) < len(data) else data


def _scan(scan: Scan, tokens: Tokens, header: bytes, outline: bytes) -> bytes:
    """Its tables, header and data. Baseline has two pairs of tables, and the first component gets its own."""
    counts = np.bincount(tokens >> 16, minlength=512 * len(scan.components))
    frequencies = counts[: 512 * len(scan.components)].reshape(-1, 2, 256)
    shared = [frequencies[0], frequencies[1:].sum(axis=0)][: len(scan.components)]
    pairs = [[huffman.optimal(kind) for kind in pair] for pair in shared]
    definitions = b"".join(
        bytes([kind + number]) + table.counts + table.symbols
        for number, pair in enumerate(pairs)
        for kind, table in zip((0, huffman.AC), pair, strict=True)
    )
    numbers = [min(place, 1) for place in range(len(scan.components))]
    selecting = bytearray(header)
    selecting[2:-3:2] = bytes(0x11 * number for number in numbers)
    tables = [table for number in numbers for table in pairs[number]]
    coded = image.write_scan(tokens, tables, _PADDING.sub(lambda found: found[1] + b"\0", outline))
    return (
        _segment(headers.HUFFMAN_TABLES, definitions)
        + _segment(jpeg_markers.START_OF_SCAN, selecting)
        + coded
    )


def _segment(marker: int, payload: bytes | bytearray) -> bytes:
    return bytes([0xFF, marker]) + (2 + len(payload)).to_bytes(2, "big") + payload


def have_same_coefficients(one: bytes, other: bytes) -> bool:
    """Whether two images have the same frame header, quantisation and coefficients."""

    def description(data: bytes) -> list[object]:
        return [(scan.frame, scan.components, scan.quantisation_tables) for scan in headers.scans(data)]

    return description(one) == description(other) and np.array_equal(
        image.read(one).blocks, image.read(other).blocks
    )
