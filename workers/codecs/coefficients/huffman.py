"""Huffman tables (T.81 annex C): read from DHT segments, or made to fit the symbols of a scan."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import CodecError

LONGEST_CODE = 16
AC = 0x10
"""Added to a table's number, as in the first byte of its definition (B.2.4.2)."""


class Table(NamedTuple):
    counts: bytes
    """How many codes there are of each length, from 1 to 16."""
    symbols: bytes
    """In the order of their codes."""


def read_tables(payload: bytes) -> Iterator[tuple[int, Table]]:
    """Those of one DHT segment, each with its class and number."""
    at = 0
    while at < len(payload):
        counts = payload[at + 1 : at + 1 + LONGEST_CODE]
        end = at + 1 + LONGEST_CODE + sum(counts)
        if end > len(payload):
            raise CodecError("a JPEG Huffman table is cut short")
        yield payload[at], Table(counts, payload[at + 1 + LONGEST_CODE : end])
        at = end


def _lengths_and_spans(table: Table) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each code's length, and how many 16-bit words begin with it."""
    lengths = np.repeat(np.arange(1, LONGEST_CODE + 1), np.frombuffer(table.counts, np.uint8))
    spans = 1 << (LONGEST_CODE - lengths)
    if spans.sum() > 1 << LONGEST_CODE:
        raise CodecError("a JPEG Huffman table has more codes than fit their lengths")
    return lengths, spans


@lru_cache(maxsize=16)
def for_reading(table: Table) -> NDArray[np.uint16]:
    """For each 16 bits that may come next: 256 times the code's length, plus its symbol. 0 for no code."""
    lengths, spans = _lengths_and_spans(table)
    entries = (lengths << 8 | np.frombuffer(table.symbols, np.uint8)).astype(np.uint16)
    return np.pad(np.repeat(entries, spans), (0, (1 << LONGEST_CODE) - int(spans.sum())))


@lru_cache(maxsize=16)
def for_writing(table: Table) -> NDArray[np.int32]:
    """For each symbol: 256 times its first code, plus that code's length. 0 if it has none."""
    lengths, spans = _lengths_and_spans(table)
    codes = (np.cumsum(spans) - spans) // spans
    symbols, first = np.unique(np.frombuffer(table.symbols, np.uint8), return_index=True)
    entries = np.zeros(256, np.int32)
    entries[symbols] = (codes << 8 | lengths)[first]
    return entries


def optimal(frequencies: NDArray[np.int64]) -> Table:
    """The table that takes the fewest bits for symbols that occur so often.

    Among codes of one length, frequent symbols get the low ones, which make fewer FF bytes to stuff.
    """
    used = np.flatnonzero(frequencies)
    rarest_first = used[np.argsort(frequencies[used], kind="stable")]
    # A symbol that never occurs takes the code of all ones, which is reserved (annex C).
    lengths = _limited_lengths(np.append(0, frequencies[rarest_first]))[1:]
    counts = np.bincount(lengths, minlength=LONGEST_CODE + 1)[1:]
    return Table(bytes(counts.tolist()), bytes(rarest_first[::-1].tolist()))


def _limited_lengths(weights: NDArray[np.int64]) -> NDArray[np.int64]:
    """Code lengths for rising weights, by package-merge (Larmore and Hirschberg, 1990).

    The procedure of annex K.2 shortens long codes afterwards, which is not always the best way.
    """
    merged, is_symbol = weights[:0], []
    for _ in range(LONGEST_CODE):
        items = np.concatenate([weights, merged[:-1:2] + merged[1::2]])
        order = np.argsort(items, kind="stable")
        merged = items[order]
        is_symbol.append(order < len(weights))
    lengths, taken = np.zeros(len(weights), np.int64), 2 * len(weights) - 2
    for level in reversed(is_symbol):
        symbols = int(np.count_nonzero(level[:taken]))
        lengths[:symbols] += 1
        taken = 2 * (taken - symbols)
    return lengths


TYPICAL = dict(
    read_tables(
        bytes.fromhex(
            "0000010501010101010100000000000000000102030405060708090a0b100002010303020403050504040000017d0102"
            "0300041105122131410613516107227114328191a1082342b1c11552d1f02433627282090a161718191a25262728292a"
            "3435363738393a434445464748494a535455565758595a636465666768696a737475767778797a838485868788898a92"
            "939495969798999aa2a3a4a5a6a7a8a9aab2b3b4b5b6b7b8b9bac2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8d9dae1e2e3e4"
            "e5e6e7e8e9eaf1f2f3f4f5f6f7f8f9fa0100030101010101010101010000000000000102030405060708090a0b110002"
            "0102040403040705040400010277000102031104052131061241510761711322328108144291a1b1c109233352f01562"
            "72d10a162434e125f11718191a262728292a35363738393a434445464748494a535455565758595a636465666768696a"
            "737475767778797a82838485868788898a92939495969798999aa2a3a4a5a6a7a8a9aab2b3b4b5b6b7b8b9bac2c3c4c5"
            "c6c7c8c9cad2d3d4d5d6d7d8d9dae2e3e4e5e6e7e8e9eaf2f3f4f5f6f7f8f9fa"
        )
    )
)
"""Tables K.3 to K.6. Decoders take these where a frame defines none, as frames of Motion JPEG do not."""
