"""The envelope of every fragment in the archive syntax: a header, sections, and two checksums."""

import struct
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from workers.codecs.base import CodecError, Frame, PixelFormat

MAX_FRAMES = 256
MAX_SAMPLES = 1 << 26
"""In a group of more than one frame."""

HEADER = struct.Struct("<4sBBHhL")  # magic, version, kind, frames, centre, checksum of the content
_MAGIC = b"PPAG"
_LENGTH = struct.Struct("<L")
_VERSIONS = (1, 2, 3)


class Kind(IntEnum):
    """What a fragment holds."""

    JPEGLS = 1
    JPEG2000 = 2
    JPEGXL = 3
    HEVC = 4
    H264 = 5
    PIXELS = 6
    FAST_PIXELS = 7
    JPEG = 8
    ORIGINAL = 9
    """No frames, but what it takes to write the source file again."""
    PACKED_ORIGINAL = 10
    PACKED_RESULT = 11
    """No frames, but the size and checksum of a whole file that the fragments before it hold."""

    @property
    def version(self) -> int:
        return 1 if self <= Kind.H264 else 2 if self <= Kind.ORIGINAL else 3


@dataclass(frozen=True)
class Fragment:
    kind: Kind
    count: int
    """Of frames."""
    checksum: int
    """CRC-32 of what the sections decode to."""
    sections: Sequence[bytes]
    centre: int = 0
    """Version 1 only."""

    def packed(self) -> bytes:
        parts = [HEADER.pack(_MAGIC, self.kind.version, self.kind, self.count, self.centre, self.checksum)]
        for section in self.sections:
            parts += [_LENGTH.pack(len(section)), section]
        parts.append(bytes(sum(map(len, parts)) % 2))
        return b"".join([*parts, _LENGTH.pack(checksum(parts))])

    def require_sections(self, count: int) -> Sequence[bytes]:
        if len(self.sections) != count:
            raise CodecError(f"an archive group has {len(self.sections)} sections, not {count}")
        return self.sections

    def require_content(self, content: Iterable[bytes | Frame]) -> None:
        if checksum(content) != self.checksum:
            raise CodecError("an archive group did not decode to the frames that its checksum names")

    def require_possible_size(self, fmt: PixelFormat) -> None:
        """Before anything is allocated for it."""
        samples = self.count * fmt.rows * fmt.columns * fmt.samples
        if not 1 <= self.count <= MAX_FRAMES or (self.count > 1 and samples > MAX_SAMPLES):
            raise CodecError("an archive group has an impossible size")


def checksum(content: Iterable[bytes | Frame], running: int = 0) -> int:
    """CRC-32 of the parts back to back, with words in little endian."""
    for part in content:
        data = (
            part if isinstance(part, bytes) else np.ascontiguousarray(part, part.dtype.newbyteorder("<")).data
        )
        running = zlib.crc32(data, running)
    return running


def kind_and_count(head: bytes) -> tuple[Kind, int]:
    """What a fragment holds, and how many frames, from its first `HEADER.size` bytes."""
    if len(head) < HEADER.size or not head.startswith(_MAGIC):
        raise CodecError("a fragment does not start as an archive group does")
    _, version, number, count, _, _ = HEADER.unpack_from(head)
    if version not in _VERSIONS:
        raise CodecError(f"it is in version {version} of the archive format; this release reads 1 to 3")
    kind = next((kind for kind in Kind if (kind, kind.version) == (number, version)), None)
    if kind is None:
        raise CodecError(f"an archive group has an unknown codec, number {number}")
    if (kind >= Kind.ORIGINAL) != (count == 0):
        raise CodecError("an archive group has an impossible size")
    return kind, int(count)


def unpacked(data: bytes) -> Fragment:
    kind, count = kind_and_count(data)
    end = len(data) - _LENGTH.size
    if _LENGTH.pack(zlib.crc32(memoryview(data)[:end])) != data[end:]:
        raise CodecError("an archive group is damaged: its bytes do not match their checksum")
    sections, at = [], HEADER.size
    while at + _LENGTH.size <= end:
        start = at + _LENGTH.size
        at = start + _LENGTH.unpack_from(data, at)[0]
        sections.append(data[start:at])
    if at > end:
        raise CodecError("an archive group is cut short")
    *_, centre, content = HEADER.unpack_from(data)
    return Fragment(kind, count, content, sections, centre)


def inflated(section: bytes, limit: int) -> bytes:
    """At most `limit` bytes of a zlib stream, so that a small section cannot fill the memory."""
    try:
        return zlib.decompressobj().decompress(section, max(1, limit))[:limit]
    except zlib.error as error:
        raise CodecError("a section of an archive group is damaged") from error
