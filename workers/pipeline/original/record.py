"""The record of an original: steps that write its bytes, from a result's attributes and frames.

docs/archive-format-original.md specifies it.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from workers.codecs import syntaxes
from workers.codecs.archive import container
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.base import CodecError
from workers.dicom import limits
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, Span

MAX_BYTES = 256 << 20
"""Of a record's steps, and of the attributes that they copy from. Both are held in memory."""

_FILE = struct.Struct("<Q32s")  # size, SHA-256
_STEP = struct.Struct("<BiL")  # operation, number, length


class OriginalError(Exception):
    """The original cannot be rebuilt. The message says why."""


class Operation(IntEnum):
    LITERAL = 0
    """Write `data`."""
    COPY = 1
    """Skip `number` bytes of the reference, and write its next `length`."""
    ATTRIBUTES = 2
    """The result's attributes become the reference."""
    FRAME = 3
    """The next frame becomes the reference, by coding `number` with `data` as its parameters."""


class Step(NamedTuple):
    operation: Operation
    number: int = 0
    data: bytes = b""
    length: int = 0

    def packed(self) -> bytes:
        return _STEP.pack(self.operation, self.number, self.length or len(self.data)) + self.data


@dataclass(frozen=True)
class Record:
    size: int
    sha256: bytes
    packed_steps: bytes

    def steps(self) -> Iterator[Step]:
        data, at = self.packed_steps, 0
        while at < len(data):
            if at + _STEP.size > len(data) or data[at] > max(Operation):
                raise CodecError("its record of the original is damaged")
            operation, number, length = _STEP.unpack_from(data, at)
            start = at + _STEP.size
            at = start if operation == Operation.COPY else start + length
            yield Step(Operation(operation), number, data[start:at], length)

    def packed(self) -> bytes:
        sections = [_FILE.pack(self.size, self.sha256), zlib.compress(self.packed_steps, 9)]
        return Fragment(Kind.ORIGINAL, 0, container.checksum([self.packed_steps]), sections).packed()


def packed_refusal(reason: str) -> bytes:
    """In the place of a record."""
    return Fragment(Kind.ORIGINAL, 0, container.checksum([reason.encode()]), [reason.encode()]).packed()


def unpacked(data: bytes) -> Record:
    """Raises `OriginalError` for a refusal, and `CodecError` for damage."""
    fragment = container.unpacked(data)
    if len(fragment.sections) == 1:
        raise OriginalError(fragment.sections[0][:1024].decode(errors="replace"))
    described, deflated = fragment.require_sections(2)
    if len(described) != _FILE.size or _FILE.unpack(described)[0] > limits.MAX_FILE_BYTES:
        raise CodecError("its record of the original is damaged")
    steps = container.inflated(deflated, MAX_BYTES)
    fragment.require_content([steps])
    size, sha256 = _FILE.unpack(described)
    return Record(size, sha256, steps)


def find(result: Instance) -> Span | None:
    """It is the last fragment in the archive syntax, and in the file meta information in any other."""
    if result.syntax != syntaxes.ARCHIVE:
        return result.original_record
    items = result.elements[PIXEL_DATA].fragments if PIXEL_DATA in result else None
    if not items or len(items) < 2:
        return None
    head = result.read(Span(items[-1].offset, min(items[-1].length, container.HEADER.size)))
    return items[-1] if container.kind_and_count(head)[0] is Kind.ORIGINAL else None


def attributes(result: Instance) -> bytes:
    """The data set's bytes, less the Pixel Data element."""
    pixels = result.elements[PIXEL_DATA]
    spans = (
        Span(result.dataset_offset, pixels.start - result.dataset_offset),
        Span(pixels.end, result.end - pixels.end),
    )
    return b"".join(read_within_limit(result, span) for span in spans)


def read_within_limit(instance: Instance, span: Span) -> bytes:
    if span.length > MAX_BYTES:
        raise OriginalError(f"its attributes take more than {MAX_BYTES >> 20} MiB, the limit")
    return instance.read(span)
