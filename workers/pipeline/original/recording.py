"""Adding the record of its original to a result that has been proved, and proving that too."""

import shutil
from collections import deque
from pathlib import Path

from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.dicom.parsing import meta
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import ITEM, PIXEL_DATA, SEQUENCE_END, Element, Span
from workers.dicom.transcode import header
from workers.heartbeat import beat
from workers.pipeline import verify
from workers.pipeline.models.options import Options
from workers.pipeline.models.report import Fidelity, Quality
from workers.pipeline.original import describing, rebuilding, record
from workers.pipeline.original.record import OriginalError
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import Result, Work


def add_record(work: Work, result: Result) -> str | None:
    """None once the source's bytes were rebuilt from the record as written; or else why they cannot be.

    That reason then takes the record's place in the file.
    """
    try:
        if result.fidelity is not Fidelity.LOSSLESS:
            raise OriginalError("its background was suppressed")
        with Instance(work.output) as written:
            packed = describing.describe(work.pixels, written, _frames(work, written)).packed()
        _insert(work.output, packed)
        _prove(work)
    except (OriginalError, CodecError) as error:
        _insert(work.output, record.packed_refusal(str(error)))
        return str(error)
    except DicomError as error:
        raise VerificationError(f"the result could not be read back: {error}") from error
    return None


def _frames(work: Work, written: Instance) -> Pixels:
    """Groups are slow to decode. They have just been shown to equal the source's frames, and do not move."""
    pixels = Pixels(written, on_frame=beat, cached=False)
    return work.pixels if written.syntax == syntaxes.ARCHIVE else pixels


def _prove(work: Work) -> None:
    with Instance(work.output) as written:
        span = record.find(written)
        if span is None or written.repairs:
            raise VerificationError("the record of the original was not written soundly")
        found = record.unpacked(written.read(span))
        deque(rebuilding.rebuilt(found, written, _frames(work, written)), maxlen=0)


def _insert(path: Path, packed: bytes) -> None:
    """It replaces any record that is there."""
    with Instance(path) as written:
        (_as_last_fragment if written.syntax == syntaxes.ARCHIVE else _as_private_information)(
            written, packed
        )


def _as_last_fragment(written: Instance, packed: bytes) -> None:
    item, delimiter = header(ITEM, b"", len(packed)), header(SEQUENCE_END, b"", 0)
    end, earlier = written.elements[PIXEL_DATA].end, record.find(written)
    following = written.read(Span(end, written.size - end))
    with written.path.open("r+b") as file:
        file.seek(earlier.offset - len(item) if earlier else end - len(delimiter))
        file.writelines([item, packed, delimiter, following])
        file.truncate()


def _as_private_information(written: Instance, packed: bytes) -> None:
    """PS3.10 7.1 has one place for it. If the source used that, the record holds what was there."""
    parts = [encoded for tag, encoded in written.carried_meta.items() if tag < meta.PRIVATE_CREATOR]
    parts += written.encoded(Element.of(meta.PRIVATE_CREATOR, b"UI", meta.RECORD_CREATOR.encode()))
    parts += written.encoded(Element.of(meta.PRIVATE_INFORMATION, b"OB", packed))
    uids = written.sop_class_uid, written.sop_instance_uid, written.syntax
    copy = written.path.with_name(f"{written.path.name}.recorded")
    try:
        with copy.open("wb") as file:
            file.write(writing.file_header(*uids, b"".join(parts)))
            written.file.seek(written.dataset_offset)
            shutil.copyfileobj(written.file, file)
        copy.replace(written.path)
    finally:
        copy.unlink(missing_ok=True)


def copy_with_record(original: Path, result: Path, output: Path, quality: Quality) -> Quality | None:
    """For a standard syntax. Gives the copy's quality, or None if the result does not pass today's proof.

    The frames are compared first, since a record could make up for wrong ones.
    """
    shutil.copyfile(result, output)
    try:
        with Instance(original, scratch=output.parent) as source:
            work = Work(source, Options(), output)
            with Instance(output) as written:
                verify.require_equal(Pixels(written, on_frame=beat, cached=False), work.pixels)
            reason = add_record(work, Result(Fidelity.LOSSLESS, quality.codec or ""))
    except (VerificationError, CodecError, UnreadablePixelsError, DicomError):
        return None
    return quality.model_copy(update={"original_restorable": reason is None, "original_reason": reason})
