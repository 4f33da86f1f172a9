"""Reading an uploaded zip. An entry's name is only ever shown; it never becomes a path."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from workers.dicom import limits
from workers.dicom.errors import DicomError, LimitError
from workers.settings.store import Limits
from workers.storage.disk import MB, Spool

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, struct.error, OverflowError)
_LISTING_BYTES_AN_ENTRY = 1024
_SMALL_BYTES = 256 * MB
_END, _ZIP64_END = struct.Struct("<10xHL6x"), struct.Struct("<32xQQ28x")
"""The records that end a zip. The second, with its locator, stands before the first."""
_LONGEST_END_BYTES = _ZIP64_END.size + _END.size + (1 << 16)


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(132)
    return head.startswith((b"PK\3\4", b"PK\5\6")) and head[128:] != b"DICM"


@contextmanager
def opened(path: Path, bounds: Limits) -> Iterator[zipfile.ZipFile]:
    """Refuses one that is past a limit from its listing alone, before anything is unpacked."""
    too_many = LimitError(f"the zip has more than {bounds.max_upload_files:,} files, the limit")
    entries, listing_bytes = _listing(path)
    if listing_bytes > (bounds.max_upload_files + 64) * _LISTING_BYTES_AN_ENTRY:
        raise too_many
    try:
        archive = zipfile.ZipFile(path)
    except (*_DAMAGE, NotImplementedError, OSError) as error:
        raise DicomError("the zip is damaged or cut short") from error
    with archive:
        # One wrong length in the listing hides every later entry, and `zipfile` does not notice.
        if len(archive.infolist()) < entries:
            raise DicomError("the zip is damaged: its listing lacks some of its files")
        if len(files_of(archive)) > bounds.max_upload_files:
            raise too_many
        most = min(bounds.max_upload_mb * MB, max(_SMALL_BYTES, limits.MAX_INFLATION * path.stat().st_size))
        if sum(entry.file_size for entry in archive.infolist()) > most:
            raise LimitError(f"the zip unpacks to more than {most / MB:,.0f} MB, its limit")
        yield archive


def files_of(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [
        entry for entry in archive.infolist() if entry.file_size or not entry.filename.endswith(("/", "\\"))
    ]


def unpack(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, spool: Spool | BinaryIO) -> None:
    """No more is read than the listing declared."""
    if entry.flag_bits & 1:
        raise DicomError("it is encrypted")
    # Python inflates the other methods with no bound on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DicomError("it is packed by a method other than deflate")
    if not 0 <= entry.header_offset < archive.start_dir:
        raise DicomError("it is damaged in the zip")
    try:
        with archive.open(entry) as stream:
            while chunk := stream.read(MB):
                spool.write(chunk)
    except (*_DAMAGE, NotImplementedError) as error:
        raise DicomError("it is damaged in the zip") from error


def _listing(path: Path) -> tuple[int, int]:
    """The central directory's entries and its bytes, which `zipfile` reads whole (APPNOTE 4.3.14, 4.3.16)."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _LONGEST_END_BYTES))
        tail = file.read()
    end = tail.rfind(b"PK\5\6")
    if end >= _ZIP64_END.size and tail.startswith(b"PK\6\6", end - _ZIP64_END.size):
        return _ZIP64_END.unpack_from(tail, end - _ZIP64_END.size)
    return _END.unpack_from(tail, end) if 0 <= end <= len(tail) - _END.size else (0, 0)
