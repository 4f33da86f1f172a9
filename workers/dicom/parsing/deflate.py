"""A deflated data set (PS3.5 A.5), inflated into a file with no name."""

import os
import struct
import tempfile
import zlib
from pathlib import Path
from typing import BinaryIO

from workers.dicom import limits
from workers.dicom.errors import CutShortError, DicomError, LimitError
from workers.dicom.parsing.headers import CHUNK_BYTES, Headers
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import Span

_RAW = -zlib.MAX_WBITS
_WRAPPED = zlib.MAX_WBITS | 32
"""With a zlib or gzip header, which the standard does not allow."""
_PROBE_BYTES = 1 << 12


def is_plain(headers: Headers, at: int) -> bool:
    """Whether a data set starts here, whatever the transfer syntax says."""
    return (
        headers.peek(at, 2) == b"\x08\0" and headers.starts_element(at, "<") and not _fits(headers, at, _RAW)
    )


def scratch_file(folder: Path) -> BinaryIO:
    try:
        return tempfile.TemporaryFile(dir=folder)
    except OSError:
        if os.access(folder, os.W_OK):
            raise
        return tempfile.TemporaryFile()  # a command was given a file on a medium that it may only read


def inflate(headers: Headers, at: int, findings: Findings, output: BinaryIO) -> None:
    wrapped = not _fits(headers, at, _RAW) and _fits(headers, at, _WRAPPED)
    inflater = zlib.decompressobj(_WRAPPED if wrapped else _RAW)
    limit = limits.most_inflated_bytes(headers.size)
    end, checksum = at, 0
    try:
        for chunk in headers.chunks(Span(at, headers.size - at)):
            end += len(chunk)
            while not inflater.eof and (data := inflater.decompress(chunk, CHUNK_BYTES)):
                output.write(data)
                chunk, checksum = inflater.unconsumed_tail, zlib.crc32(data, checksum)
                if output.tell() > limit:
                    raise LimitError(f"the file inflates to more than {limit:,} bytes, its limit")
            if inflater.eof:
                break
    except zlib.error as error:
        raise DicomError(f"the deflated data set is damaged: {error}") from error
    if not inflater.eof:
        raise CutShortError("the file is cut short: its deflated data set does not end")
    output.flush()
    if wrapped:
        findings.note(Repair.DEFLATE_FORMAT)
    if (headers.size - at) % 2:
        findings.note(Repair.ODD_DEFLATE)
    end -= len(inflater.unused_data)
    gzip_trailer = struct.pack("<LL", checksum, output.tell() & 0xFFFFFFFF)
    if (
        end + len(gzip_trailer) * (headers.peek(end, len(gzip_trailer)) == gzip_trailer)
        < headers.padding_start
    ):
        findings.note(Repair.TRAILING)
    elif headers.size - end > 1:
        findings.note(Repair.PADDING)


def _fits(headers: Headers, at: int, window_bits: int) -> bool:
    try:
        zlib.decompressobj(window_bits).decompress(headers.peek(at, _PROBE_BYTES), _PROBE_BYTES)
    except zlib.error:
        return False
    return True
