"""A sequential JPEG image, taken apart into its coefficients and everything else."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import CodecError
from workers.codecs.coefficients import headers, huffman, planes, reading, writing
from workers.codecs.coefficients.headers import Scan
from workers.codecs.coefficients.writing import Tokens

_FEWEST_BLOCK_BITS = 2


@dataclass(frozen=True)
class Image:
    outline: bytes
    """The image's bytes, with one byte in place of each entropy-coded segment: the bits that padded that
    segment to a whole byte, inverted. Headers, restart markers and stray bytes are all still there."""
    blocks: NDArray[np.int16]
    """Shape (blocks, 64), in zigzag order, plane after plane. DC is the value itself, not a difference."""


def read(data: bytes) -> Image:
    """Raises `CodecError` for another process than sequential Huffman coding, and for damage."""
    scans = headers.scans(data)
    layout = planes.planes(scans)
    if layout[-1].end * _FEWEST_BLOCK_BITS > 8 * len(data):
        raise CodecError("a JPEG frame is cut short")
    blocks = np.zeros((layout[-1].end, 64), np.int16)
    outlines = [_read_scan(data, scan, layout, blocks) for scan in scans]
    return Image(with_scans(data, scans, outlines), blocks)


def write(image: Image) -> bytes:
    """The bytes that `read` was given, unless their encoder spent codes on zeros that end a block."""
    scans = headers.scans(image.outline)
    coded = (
        write_scan(tokens, scan.tables(), image.outline[scan.start : scan.end])
        for scan, tokens in zip(scans, tokenise(image.blocks, scans), strict=True)
    )
    return with_scans(image.outline, scans, coded)


def with_scans(data: bytes, scans: list[Scan], contents: Iterable[bytes]) -> bytes:
    """`data` with other bytes after each scan header."""
    parts, at = [], 0
    for scan, content in zip(scans, contents, strict=True):
        parts += [data[at : scan.start], content]
        at = scan.end
    return b"".join([*parts, data[at:]])


def tokenise(blocks: NDArray[np.int16], scans: list[Scan]) -> list[Tokens]:
    layout = planes.planes(scans)
    if blocks.shape != (layout[-1].end, 64):
        raise CodecError("the coefficients do not fit their JPEG header")
    found, most = [], int(np.count_nonzero(blocks)) + 6 * len(blocks)
    for scan in scans:
        order, tokens = planes.order(scan.frame, scan.components, layout), np.empty(most, np.int32)
        interval = scan.restart_interval or len(order.blocks)
        found.append(tokens[: writing.block_tokens(blocks, *order, interval, _last_dc(), tokens)])
    return found


def write_scan(tokens: Tokens, tables: Sequence[huffman.Table], outline: bytes) -> bytes:
    codes = np.stack([huffman.for_writing(table) for table in tables])
    coded = np.empty(writing.TOKEN_BYTES * len(tokens) + len(outline) + 1, np.uint8)
    length = writing.write_scan(tokens, codes, np.frombuffer(outline, np.uint8), coded)
    if length == writing.UNWRITABLE:
        raise CodecError("a JPEG scan cannot be written with its Huffman tables and restart markers")
    return coded[:length].tobytes()


def _read_scan(data: bytes, scan: Scan, layout: tuple[planes.Plane, ...], blocks: NDArray[np.int16]) -> bytes:
    coded = np.frombuffer(data[scan.start : scan.end], np.uint8)
    order = planes.order(scan.frame, scan.components, layout)
    interval = scan.restart_interval or len(order.blocks)
    tables = np.stack([huffman.for_reading(table) for table in scan.tables()])
    plain, outline = np.zeros(len(coded) + reading.BLOCK_BYTES, np.uint8), np.empty_like(coded)
    length = reading.read_scan(coded, *order, interval, tables, blocks, plain, _last_dc(), outline)
    if length == reading.DAMAGED:
        raise CodecError("a JPEG frame is damaged")
    return outline[:length].tobytes()


def _last_dc() -> NDArray[np.int16]:
    return np.zeros(headers.MAX_COMPONENTS, np.int16)
