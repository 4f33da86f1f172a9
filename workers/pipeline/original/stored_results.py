"""Giving the record of its original to a result that was stored without one."""

import shutil
from pathlib import Path

from workers.codecs.base import CodecError
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.heartbeat import beat
from workers.pipeline import verify
from workers.pipeline.models.options import Options
from workers.pipeline.models.report import Fidelity, Quality
from workers.pipeline.original import recording
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import Result, Work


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
            reason = recording.add_record(work, Result(Fidelity.LOSSLESS, quality.codec or ""))
    except (VerificationError, CodecError, UnreadablePixelsError, DicomError):
        return None
    return quality.model_copy(update={"original_restorable": reason is None, "original_reason": reason})
