"""Huffman coding of a scan (T.81 F.1.2), in two steps: values to tokens, and tokens to bytes.

A token is 2 ** 24 times a table's place, plus 2 ** 16 times a symbol, plus the bits that follow its code.
"""

import numpy as np
from numpy.typing import NDArray

from workers.codecs.compiled import compiled, inlined, int64

Bytes = NDArray[np.uint8]
Tokens = NDArray[np.int32]

END_OF_BLOCK, SIXTEEN_ZEROS = 0x00, 0xF0
END_OF_INTERVAL = 0x7F << 24
"""A token of its own."""
UNWRITABLE = -1
TOKEN_BYTES = 8
"""The most that a token takes: 31 bits, with every byte stuffed."""


@inlined
def token(table: int, zeros: int, value: int) -> int:
    """For a value of 16 bits, after a run of zeros. -32768 has size 16 and no further bits (H.1.2.2)."""
    size, rest = 0, abs(value)
    while rest:
        size, rest = size + 1, rest >> 1
    return table << 24 | (zeros << 4 | size) << 16 | (value - (value < 0)) & ((1 << (size & 15)) - 1)


@compiled
def block_tokens(
    blocks: NDArray[np.int16],
    order: NDArray[np.int32],
    components: NDArray[np.int32],
    interval: int,
    last_dc: NDArray[np.int16],
    tokens: Tokens,
) -> int:
    """Gives their number: at most one a value that is not zero, five more a block, and one an interval."""
    count = 0
    for first in range(0, len(order), interval):
        last_dc.fill(0)
        for mcu in range(first, min(first + interval, len(order))):
            for slot in range(len(components)):
                index, component = order[mcu, slot], int64(components[slot])
                difference = np.int16(blocks[index, 0] - last_dc[component])
                last_dc[component] = blocks[index, 0]
                tokens[count] = token(2 * component, int64(0), int64(difference))
                count = _ac_tokens(blocks, index, 2 * component + 1, tokens, count + 1)
        tokens[count] = END_OF_INTERVAL
        count += 1
    return count


@inlined
def _ac_tokens(blocks: NDArray[np.int16], index: int, table: int, tokens: Tokens, count: int) -> int:
    last = 0
    for place in range(64):
        last = max(last, place if blocks[index, place] else 0)
    zeros = 0
    for place in range(1, last + 1):
        value = int64(blocks[index, place])
        if not value:
            zeros += 1
            continue
        while zeros > 15:
            tokens[count] = table << 24 | SIXTEEN_ZEROS << 16
            count, zeros = count + 1, zeros - 16
        tokens[count] = token(table, zeros, value)
        count, zeros = count + 1, 0
    if last < 63:
        tokens[count] = table << 24 | END_OF_BLOCK << 16
        count += 1
    return count


@compiled
def write_scan(tokens: Tokens, tables: NDArray[np.int32], outline: Bytes, coded: Bytes) -> int:
    """Fill `coded`, which has room for the outline and the tokens. Gives its length, or `UNWRITABLE`."""
    at = written = pending = pending_bits = 0
    for index in range(len(tokens)):
        current = int64(tokens[index])
        if current != END_OF_INTERVAL:
            entry, size = tables[current >> 24, current >> 16 & 0xFF], current >> 16 & 15
            if not entry:
                return UNWRITABLE
            length, bits = (entry & 0xFF) + size, entry >> 8 << size | current & 0xFFFF
        elif at < len(outline):
            length = -pending_bits & 7
            bits = ~outline[at] & ((1 << length) - 1)
        else:
            return UNWRITABLE
        pending, pending_bits = (pending & 0xFF) << length | bits, pending_bits + length
        while pending_bits > 7:
            pending_bits -= 8
            byte = pending >> pending_bits & 0xFF
            coded[written], coded[written + 1] = byte, 0
            written += 2 if byte == 0xFF else 1
        if current == END_OF_INTERVAL:
            at += 1
            end = after_restart(outline, at) if index + 1 < len(tokens) else len(outline)
            if end < 0:
                return UNWRITABLE
            while at < end:
                coded[written] = outline[at]
                at, written = at + 1, written + 1
    return written


@inlined
def after_restart(data: Bytes, start: int) -> int:
    """Where the next restart marker ends; -1 if there is none."""
    for at in range(start + 1, len(data)):
        if data[at - 1] == 0xFF and data[at] & 0xF8 == 0xD0:
            return at + 1
    return -1
