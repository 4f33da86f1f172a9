"""Huffman decoding of a sequential scan (T.81 F.2.2). Compiled loops check no index, so these do."""

import numpy as np
from numpy.typing import NDArray

from workers.codecs.coefficients.writing import END_OF_BLOCK, SIXTEEN_ZEROS, after_restart
from workers.codecs.compiled import compiled, inlined, int64

Bytes = NDArray[np.uint8]

DAMAGED = -1
BLOCK_BYTES = 64 * 4 + 8
"""The most that reading one block can advance, and look ahead."""


@compiled
def read_scan(
    coded: Bytes,
    order: NDArray[np.int32],
    components: NDArray[np.int32],
    interval: int,
    tables: NDArray[np.uint16],
    blocks: NDArray[np.int16],
    plain: Bytes,
    last_dc: NDArray[np.int16],
    outline: Bytes,
) -> int:
    """Fill `blocks`, which are zero, and the scan's `outline`. Gives the outline's length, or `DAMAGED`.

    `outline` has room for `coded`. `plain`, of `BLOCK_BYTES` more, and `last_dc` are scratch space.
    """
    at = written = 0
    for first in range(0, len(order), interval):
        length, bit = _unstuff(coded, at, plain), 0
        last = min(first + interval, len(order))
        last_dc.fill(0)
        for mcu in range(first, last):
            for slot in range(len(components)):
                index, table = order[mcu, slot], 2 * components[slot]
                bit = _read_block(plain, bit, tables, table, blocks, index)
                if bit == DAMAGED or bit > 8 * length:
                    return DAMAGED
                last_dc[components[slot]] += blocks[index, 0]
                blocks[index, 0] = last_dc[components[slot]]
        for byte in range((bit + 7) >> 3):
            at += 2 if plain[byte] == 0xFF else 1
        outline[written] = ~plain[(bit - 1) >> 3] & ((1 << (-bit & 7)) - 1)
        written += 1
        end = after_restart(coded, at) if last < len(order) else len(coded)
        if end < 0:
            return DAMAGED
        while at < end:
            outline[written] = coded[at]
            at, written = at + 1, written + 1
    return written


@inlined
def _unstuff(coded: Bytes, at: int, plain: Bytes) -> int:
    """Copy the bytes up to the next marker, less the zero after each FF (F.1.2.3). Gives their number."""
    length = 0
    while at < len(coded):
        plain[length] = coded[at]
        if coded[at] == 0xFF:
            at += 1
            if at == len(coded) or coded[at]:
                break
        at, length = at + 1, length + 1
    return length


@inlined
def _read_block(
    plain: Bytes, bit: int, tables: NDArray[np.uint16], table: int, blocks: NDArray[np.int16], index: int
) -> int:
    """Gives the bit after the block. Its DC value is left as a difference."""
    place = 0
    while place < 64:
        window = _next_32_bits(plain, bit)
        entry = int64(tables[table + (place > 0), window >> 16])
        length, symbol = entry >> 8, entry & 0xFF
        size = symbol & 15
        bit += length + size
        if not length or (not place and symbol > 15):
            return DAMAGED
        if place and not size:
            if symbol == END_OF_BLOCK:
                return bit
            if symbol != SIXTEEN_ZEROS:
                return DAMAGED
        place += symbol >> 4
        if place > 63:
            return DAMAGED
        if size:
            value = window >> (32 - length - size) & ((1 << size) - 1)
            blocks[index, place] = value if value >> (size - 1) else value + 1 - (1 << size)
        place += 1
    return bit


@inlined
def _next_32_bits(plain: Bytes, bit: int) -> int:
    window = 0
    for byte in range(5):
        window = window << 8 | plain[np.uint64((bit >> 3) + byte)]
    return window >> (8 - (bit & 7)) & 0xFFFFFFFF
