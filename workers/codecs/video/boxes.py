"""Checks the counts in an MP4 file's tables (ISO/IEC 14496-12), which FFmpeg allocates for unchecked."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from workers.codecs.video.errors import VideoError

_PARENTS = (b"moov", b"trak", b"edts", b"mdia", b"minf", b"stbl", b"moof", b"traf")
_DEEPEST = 5  # moov, trak, mdia, minf and stbl
_ENTRY_BYTES = {
    b"stts": 8,
    b"ctts": 8,
    b"stsc": 12,
    b"stco": 4,
    b"co64": 8,
    b"stss": 4,
    b"elst": 12,
    b"stsd": 8,
}


def require_sound_tables(mp4: BinaryIO) -> None:
    """No table may have more entries than its box holds, nor more samples than the file has bytes."""
    size = mp4.seek(0, 2)
    missing = {b"stsd", b"stts", b"stsc"}
    for kind, start, end in _leaves(mp4, 0, size, 0):
        # The entries of a sample description are boxes, after the version and the count.
        if kind != b"stsd" or list(_leaves(mp4, start + 8, end, _DEEPEST)):
            missing.discard(kind)
        if kind in (*_ENTRY_BYTES, b"stsz", b"trun"):
            mp4.seek(start)
            if not _fits(kind, mp4.read(end - start), size):
                raise VideoError(f"the video is damaged: its {kind.decode()} table is larger than the file")
    if missing:
        raise VideoError(f"the video is not MP4, or is damaged: it has no {min(missing).decode()} table")


def _fits(kind: bytes, body: bytes, file_bytes: int) -> bool:
    words = np.frombuffer(body, ">u4", len(body) // 4)[1:]  # after the version and flags
    if len(words) < (2 if kind == b"stsz" else 1):
        return False
    if kind == b"trun":
        return int(words[0]) <= file_bytes
    if kind == b"stsz":
        each, count, sizes = int(words[0]), int(words[1]), words[2:]
        return (each > 0 or count <= len(sizes)) and (each * count or int(sizes.sum())) <= file_bytes
    count = int(words[0])
    samples = int(words[1 : 1 + 2 * count : 2].sum()) if kind in (b"stts", b"ctts") else 0
    return count * _ENTRY_BYTES[kind] <= len(body) - 8 and samples <= file_bytes


def _leaves(mp4: BinaryIO, at: int, end: int, depth: int) -> Iterator[tuple[bytes, int, int]]:
    """The type of each box, and where its body starts and ends. Padding may follow the last."""
    while at + 8 <= end:
        mp4.seek(at)
        head = mp4.read(16)
        length, kind = struct.unpack_from(">L4s", head)
        start = at + (16 if length == 1 else 8)
        stop = at + (int.from_bytes(head[8:]) if length == 1 else length or end - at)
        if not start <= stop <= end or (kind in _PARENTS and depth == _DEEPEST):
            raise VideoError("the video is cut short, or its MP4 boxes are damaged")
        if kind in _PARENTS:
            yield from _leaves(mp4, start, stop, depth + 1)
        else:
            yield kind, start, stop
        at = stop
