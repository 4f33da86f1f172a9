"""Opens a packed file, written from docs/archive-format-packed.md. It uses nothing of pacspress."""

import hashlib
import lzma
import struct
import zlib

import pydicom
from pydicom.encaps import generate_fragments


def read_packed(path):
    """The kind, and the bytes of the file inside."""
    dataset = pydicom.dcmread(path)
    assert dataset.dir() == ["PixelData", "SOPClassUID", "SOPInstanceUID"]
    table, *stream, last = generate_fragments(dataset.PixelData)
    magic, version, kind, frames, _, checksum, length, section, end = struct.unpack("<4sBBHhLL40sL", last)
    assert (table, magic, version, frames, length) == (b"", b"PPAG", 3, 0, 40)
    assert (checksum, end) == (zlib.crc32(section), zlib.crc32(last[:-4]))
    inside = lzma.decompress(b"".join(stream), lzma.FORMAT_XZ)
    assert section == struct.pack("<Q", len(inside)) + hashlib.sha256(inside).digest()
    return kind, inside
