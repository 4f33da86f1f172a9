"""Whether a reversible JPEG 2000 codestream was truncated, read from its packet headers (ITU-T T.800 B.10).

An encoder that is given a rate drops each code block's last coding passes. No marker says so, but a block of
n bit planes has 3n - 2 passes (D.3), and the packet headers give both numbers.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product

from workers.codecs.inspection import jpeg2000_markers as markers
from workers.codecs.inspection import jpeg2000_precincts as geometry
from workers.codecs.inspection.jpeg2000_precincts import Band, Precinct

_NOT_FOLLOWED = {markers.CAPABILITIES, 0x5E, 0x5F, 0x60, 0x61}
"""High-throughput blocks, regions of interest, changes of progression and packed packet headers."""
_BYPASS, _TERMINATE_EACH_PASS = 0x01, 0x04  # table A.19
_PACKET_START, _HEADER_END = b"\xff\x91", b"\xff\x92"
_SHORT_PASSES = 2
"""A lossless encoder may leave out a block's last pass, which is often empty."""
_MOST_STEPS = 1 << 19
"""Code blocks times layers: a second or two. Past this, no answer is given."""
_PRECINCT_STEPS = 32


class _UnknownError(Exception):
    """The packet headers cannot be followed."""


@dataclass
class _Block:
    all_passes: int
    passes: int = 0
    length_bits: int = 3


def truncated_share(data: bytes) -> float:
    """Of the code blocks, 0 to 1. It is 0 if the codestream is damaged or cannot be followed."""
    header = markers.read_header(data)
    tiles = defaultdict(list)
    for part in markers.tile_parts(data, header):
        tiles[part.tile].append(part)
    reader = _Reader()
    try:
        for tile, parts in tiles.items():
            reader.read_tile(header, tile, parts)
    except (_UnknownError, LookupError, ZeroDivisionError, OverflowError):
        return 0
    short = sum(block.all_passes - block.passes >= _SHORT_PASSES for block in reader.blocks)
    return 1 if reader.lacks_packets else short / max(1, len(reader.blocks))


class _Bits:
    """After a byte of FF, the next holds seven bits (B.10.1)."""

    def __init__(self, data: bytes, at: int) -> None:
        self._data, self._at, self._byte, self._left = data, at, 0, 0

    def read(self, count: int = 1) -> int:
        value = 0
        for _ in range(count):
            if not self._left:
                self._left, self._byte = 7 if self._byte == 0xFF else 8, self._data[self._at]
                self._at += 1
            self._left -= 1
            value = value << 1 | self._byte >> self._left & 1
        return value

    @property
    def end(self) -> int:
        return self._at + (self._byte == 0xFF)


class _TagTree:
    """B.10.2. A node holds the least value that it can have, and whether that is its value."""

    def __init__(self, band: Band) -> None:
        self._levels = range((max(band.across, band.down) - 1).bit_length(), -1, -1)
        self._nodes: dict[tuple[int, int, int], tuple[int, int]] = {}

    def value_below(self, bits: _Bits, x: int, y: int, limit: int) -> int | None:
        least = known = 0
        for level in self._levels:
            key = level, x >> level, y >> level
            own, known = self._nodes.get(key, (0, 0))
            least = max(least, own)
            while least < limit and not known:
                known = bits.read()
                least += not known
            self._nodes[key] = least, known
        return least if known and least < limit else None


class _Reader:
    def __init__(self) -> None:
        self.blocks: list[_Block] = []
        self.lacks_packets = False
        self._steps = 0
        self._bands: dict[tuple[Precinct, int], tuple[_TagTree, _TagTree, dict[tuple[int, int], _Block]]] = {}

    def read_tile(self, header: markers.Header, tile: int, parts: list[markers.TilePart]) -> None:
        own = [segment for part in parts for segment in part.segments]
        segments = dict(header.segments + own)
        if segments.keys() & _NOT_FOLLOWED or len(header.steps) > 4:
            raise _UnknownError
        body, at = b"".join(part.body for part in parts), 0
        area = geometry.tile_area(header, tile)
        precincts = []
        self._spend(_PRECINCT_STEPS)
        for precinct in geometry.precincts(header, area, own):
            self._spend(_PRECINCT_STEPS)
            precincts.append(precinct)
        for precinct, layer in geometry.packets(precincts, segments[markers.CODING_STYLE]):
            if at == len(body):  # trailing packets that are empty may be left out, so count the passes
                self.lacks_packets |= layer == 0
                return
            self._spend(1 + sum(band.across * band.down for band in precinct.bands))
            at = self._packet(body, at, precinct, layer)
        if at > len(body) or any(body[at:]):
            raise _UnknownError

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps >= _MOST_STEPS:
            raise _UnknownError

    def _packet(self, body: bytes, at: int, precinct: Precinct, layer: int) -> int:
        """Reads the packet at `at`, and gives its end."""
        bits = _Bits(body, at + 6 * body.startswith(_PACKET_START, at))
        blocks = self._included(bits, precinct, layer) if bits.read() else ()
        length = sum(_contribution(bits, block, precinct.block_style) for block in blocks)
        return bits.end + 2 * body.startswith(_HEADER_END, bits.end) + length

    def _included(self, bits: _Bits, precinct: Precinct, layer: int) -> Iterator[_Block]:
        for index, band in enumerate(precinct.bands):
            if (precinct, index) not in self._bands:
                self._bands[precinct, index] = _TagTree(band), _TagTree(band), {}
            first_layers, empty_planes, blocks = self._bands[precinct, index]
            for y, x in product(range(band.down), range(band.across)):
                if (x, y) in blocks:
                    if bits.read():
                        yield blocks[x, y]
                elif first_layers.value_below(bits, x, y, layer + 1) is not None:
                    empty = empty_planes.value_below(bits, x, y, band.bit_planes + 1)
                    if empty is None:
                        raise _UnknownError
                    blocks[x, y] = _Block(3 * (band.bit_planes - empty) - 2)
                    self.blocks.append(blocks[x, y])
                    yield blocks[x, y]


def _contribution(bits: _Bits, block: _Block, style: int) -> int:
    """Adds a packet's passes to a block, and gives their length in bytes (B.10.6 and B.10.7)."""
    count = 1
    for width in (1, 1, 2, 5, 7):  # table B.4
        more = bits.read(width)
        count += more
        if more < (1 << width) - 1:
            break
    while bits.read():
        block.length_bits += 1
    passes = range(block.passes, block.passes + count)
    block.passes += count
    if block.passes > max(1, block.all_passes) or block.length_bits > 32:
        raise _UnknownError
    runs = [len(list(run)) for _, run in groupby(passes, lambda number: _codeword(number, style))]
    return sum(bits.read(block.length_bits + run.bit_length() - 1) for run in runs)


def _codeword(number: int, style: int) -> int:
    """Passes with the same answer share one length (tables D.8 and D.9)."""
    if style & _TERMINATE_EACH_PASS:
        return number
    return number - (number % 3 == 2) if style & _BYPASS and number >= 10 else 0
