"""A packed file: a whole DICOM file as an xz stream, in the archive syntax.

docs/archive-format-packed.md specifies it.
"""

import hashlib
import lzma
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from workers.codecs.archive import container
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.base import CodecError
from workers.dicom import limits
from workers.dicom.errors import DicomError, LimitError
from workers.dicom.parsing.headers import CHUNK_BYTES, Headers
from workers.dicom.structure import Span
from workers.heartbeat import beat

_CONTENT = struct.Struct("<Q32s")  # size, SHA-256
_MOST_MEMORY_BYTES = 80 << 20
"""For the decoder, which needs a little more than its dictionary."""
_DAMAGED = "the packed file is damaged"


@dataclass(frozen=True)
class Content:
    """The file inside a packed file."""

    is_original: bool
    """It is the file that came in. Otherwise it is a result, which holds the record of that file."""
    size: int
    sha256: bytes

    def fragment(self) -> bytes:
        kind = Kind.PACKED_ORIGINAL if self.is_original else Kind.PACKED_RESULT
        section = _CONTENT.pack(self.size, self.sha256)
        return Fragment(kind, 0, container.checksum([section]), [section]).packed()


_FRAGMENT = Content(True, 0, b"").fragment()
_START = _FRAGMENT[:5]  # the magic and the version


def content(headers: Headers, fragments: list[Span]) -> Content | None:
    """Return what the last of these fragments says of a file inside, or None if they hold frames."""
    if not fragments or headers.peek(fragments[-1].offset, len(_START)) != _START:
        return None
    try:
        last = container.unpacked(headers.peek(fragments[-1].offset, len(_FRAGMENT)))
        size, sha256 = _CONTENT.unpack(*last.require_sections(1))
    except (CodecError, struct.error) as error:
        raise DicomError(f"{_DAMAGED}: its last fragment does not describe a file") from error
    if size > (limit := limits.most_inflated_bytes(headers.size)):
        raise LimitError(f"the file unpacks to more than {limit:,} bytes, its limit")
    return Content(last.kind is Kind.PACKED_ORIGINAL, size, sha256)


def unpack(headers: Headers, fragments: list[Span], expected: Content, output: BinaryIO) -> None:
    """Write the file inside, and check its size and SHA-256. Raises `DicomError`."""
    digest, size = hashlib.sha256(), 0
    for data in _decompressed(chunk for span in fragments[1:-1] for chunk in headers.chunks(span)):
        beat()
        size += len(data)
        if size > expected.size:
            break
        digest.update(data)
        output.write(data)
    if (size, digest.digest()) != (expected.size, expected.sha256):
        raise DicomError(f"{_DAMAGED}: what it holds does not match its checksum")
    output.flush()


def _decompressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, _MOST_MEMORY_BYTES)
    try:
        while not decoder.eof:
            chunk = next(chunks, None) if decoder.needs_input else b""
            if chunk is None:
                raise DicomError(f"{_DAMAGED}: its xz stream does not end")
            yield decoder.decompress(chunk, CHUNK_BYTES)
    except lzma.LZMAError as error:
        raise DicomError(f"{_DAMAGED}: {error}") from error
