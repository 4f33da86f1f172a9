"""How a JPEG 2000 tile is divided into precincts and code blocks (ITU-T T.800 B.3 to B.7 and B.12)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product
from operator import attrgetter
from typing import NamedTuple

from workers.codecs.inspection.jpeg2000_markers import CODING_STYLE, Area, Header, Segments

_COMPONENT_STYLE, _QUANTISATION, _COMPONENT_QUANTISATION = 0x53, 0x5C, 0x5D
_MOST_LEVELS = 32  # table A.15
_ORDERS = (  # table A.16: what precincts are sorted by, and which of that comes ahead of the layer
    (("resolution", "component", "position"), 0),
    (("resolution", "component", "position"), 1),
    (("resolution", "position", "component"), 3),
    (("position", "component", "resolution"), 3),
    (("component", "position", "resolution"), 3),
)


class Band(NamedTuple):
    """One subband's code blocks in one precinct."""

    across: int
    down: int
    bit_planes: int


@dataclass(frozen=True, eq=False)
class Precinct:
    component: int
    resolution: int
    position: tuple[int, int]
    block_style: int
    bands: list[Band]


def tile_area(header: Header, tile: int) -> Area:
    image, first = header.image, header.first_tile
    width, height = first.right - first.left, first.bottom - first.top
    row, column = divmod(tile, _up(image.right - first.left, width))
    left, top = first.left + column * width, first.top + row * height
    return _overlap(image, Area(left, top, left + width, top + height))


def precincts(header: Header, area: Area, own: Segments) -> Iterator[Precinct]:
    """`own` is the tile's header, which overrides the main one (A.6)."""
    for component, (across, down) in enumerate(header.steps):
        style = quantisation = b""
        for segments in (header.segments, own):
            for marker, payload in sorted(segments, key=lambda segment: segment[0]):
                named = payload[:1] == bytes([component])
                if marker == CODING_STYLE or (marker == _COMPONENT_STYLE and named):
                    style = payload[5 if marker == CODING_STYLE else 2 :]
                elif marker == _QUANTISATION or (marker == _COMPONENT_QUANTISATION and named):
                    quantisation = payload[marker != _QUANTISATION :]
        for resolution in range(min(style[0], _MOST_LEVELS) + 1):
            yield from _resolution(area, component, (across, down), resolution, style, quantisation)


def packets(found: list[Precinct], coding_style: bytes) -> Iterator[tuple[Precinct, int]]:
    """Each precinct with each layer, in the order of the codestream."""
    keys, outer = _ORDERS[coding_style[1]]
    ordered = sorted(found, key=attrgetter(*keys))
    for _, group in groupby(ordered, lambda each: attrgetter(*keys)(each)[:outer]):
        together = list(group)
        for layer in range(int.from_bytes(coding_style[2:4], "big")):
            yield from ((precinct, layer) for precinct in together)


def _resolution(
    tile: Area, component: int, steps: tuple[int, int], resolution: int, style: bytes, quantisation: bytes
) -> Iterator[Precinct]:
    levels, halved = style[0] - resolution, resolution > 0
    scale_x, scale_y = steps[0] << levels, steps[1] << levels
    area = Area(*map(_up, tile, (scale_x, scale_y) * 2))
    exponents = style[5 + resolution] if len(style) > 5 else 0xFF
    width, height = 1 << (exponents & 15), 1 << (exponents >> 4)
    block = min(4 << style[1], width >> halved), min(4 << style[2], height >> halved)
    for row in _cells(area.top, area.bottom, height) if area.right > area.left else ():
        for column in _cells(area.left, area.right, width):
            part = _overlap(
                area, Area(column * width, row * height, (column + 1) * width, (row + 1) * height)
            )
            bands = []
            for index, extent in enumerate(_subbands(part) if halved else [part], max(0, 3 * resolution - 2)):
                bit_planes = (quantisation[0] >> 5) + (quantisation[1 + index] >> 3) - 1  # E-2
                across = len(_cells(extent.left, extent.right, block[0]))
                bands.append(Band(across, len(_cells(extent.top, extent.bottom, block[1])), bit_planes))
            position = max(tile.top, row * height * scale_y), max(tile.left, column * width * scale_x)
            yield Precinct(component, resolution, position, style[3], bands)


def _subbands(area: Area) -> list[Area]:
    """HL, LH and HH (B-15)."""
    offsets = [(x, y) for y, x in product((0, 1), repeat=2)][1:]
    return [Area(*(_up(edge - shift, 2) for edge, shift in zip(area, xy * 2, strict=True))) for xy in offsets]


def _cells(start: int, end: int, size: int) -> range:
    return range(start // size, _up(end, size)) if end > start else range(0)


def _overlap(a: Area, b: Area) -> Area:
    return Area(max(a.left, b.left), max(a.top, b.top), min(a.right, b.right), min(a.bottom, b.bottom))


def _up(value: int, step: int) -> int:
    return -(-value // step)
