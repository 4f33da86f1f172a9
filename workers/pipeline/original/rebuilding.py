"""Following a record's steps."""

import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.heartbeat import beat
from workers.pipeline.models.report import Restored
from workers.pipeline.original import codings, record
from workers.pipeline.original.record import Operation, OriginalError, Record

_NO_RECORD = "it holds no record of its original, which only the archive profile writes"
_CHANGED = "what it rebuilds does not have the original's checksum, as happens if its attributes were changed"
_COPIED = "It is not a result of pacspress, so it is copied as it is."


def try_restore_original(path: Path, output: Path) -> Restored | str:
    """`restore_original`, or else why that could not be done."""
    try:
        return restore_original(path, output)
    except OriginalError as error:
        return f"the original cannot be rebuilt: {error}"


def restore_original(path: Path, output: Path) -> Restored:
    """Write the file that `path` was made from, and check its SHA-256.

    Raises `OriginalError`, after which `output` is the caller's to delete; or `DicomError`.
    """
    with Instance(path, scratch=output.parent) as result:
        if result.packed and result.packed.is_original:
            result.copy_unpacked(output)
            return Restored()
        try:
            if span := record.find(result):
                found = record.unpacked(result.read(span))
                with output.open("wb") as file:
                    file.writelines(
                        rebuilt(found, result, Pixels(result, on_frame=beat, cached=False, read_ahead=True))
                    )
                return Restored()
        except (CodecError, UnreadablePixelsError) as error:
            raise OriginalError(str(error)) from error
        if _may_be_a_result(result):
            raise OriginalError(_NO_RECORD)
    shutil.copyfile(path, output)  # `compress` kept it
    return Restored((_COPIED,))


def _may_be_a_result(file: Instance) -> bool:
    """The listener writes our header too. But a result always has pixel data, and never uncompressed."""
    is_coded = PIXEL_DATA in file and file.syntax not in syntaxes.NATIVE
    is_ours = file.implementation_uid == writing.IMPLEMENTATION_UID
    return file.syntax == syntaxes.ARCHIVE or (is_coded and is_ours)


def rebuilt(found: Record, result: Instance, pixels: Pixels) -> Iterator[bytes]:
    """The original, in parts. Raises `OriginalError` at the end unless they were the right ones."""
    digest, size = hashlib.sha256(), 0
    for part in _parts(found, record.attributes(result), pixels):
        size += len(part)
        if size > found.size:
            break
        digest.update(part)
        yield part
    if (size, digest.digest()) != (found.size, found.sha256):
        raise OriginalError(_CHANGED)


def _parts(found: Record, attributes: bytes, pixels: Pixels) -> Iterator[bytes]:
    reference, cursor, frames = attributes, 0, 0
    for step in found.steps():
        match step.operation:
            case Operation.LITERAL:
                yield step.data
            case Operation.COPY:
                start = cursor + step.number
                cursor = start + step.length
                if start < 0 or cursor > len(reference):
                    raise OriginalError(_CHANGED)
                yield reference[start:cursor]
            case Operation.ATTRIBUTES:
                reference, cursor = attributes, 0
            case Operation.FRAME:
                reference, cursor = codings.code(pixels, frames, step.number, step.data), 0
                frames += 1
