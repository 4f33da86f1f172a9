"""Whether an earlier run's output can stand. The files are the only record, so any run can be resumed."""

import filecmp
from pathlib import Path

from service.cli.files.inputs import Input
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity, Outcome, Report
from workers.pipeline.profiles import Recipe

REASON = "an earlier run wrote it"
_SEGMENTING = ("angio", "ultrasound", "archive")
"""How the names start of the profiles that may change pixels."""


def earlier_report(
    found: Input, output: Path, recipe: Recipe, mask: Path | None, scratch: Path
) -> Report | None:
    """None if the work must be done.

    Names such as IM0001 repeat from disc to disc, so an output must prove that it is this input's.
    """
    try:
        if output.stat().st_ctime < found.stored_in.stat().st_ctime:  # copying may keep an mtime
            return None
        with Instance(found.path, scratch=scratch) as source, Instance(output, scratch=scratch) as result:
            profile = recipe.profile
            if profile == profiles.AUTO:
                profile = profiles.built_in_choice(source.text("Modality"), source.frame_count)
            may_change = profile.startswith(_SEGMENTING)
            is_same = result.sop_instance_uid == source.sop_instance_uid
            if not (is_same or (may_change and _is_derived_from(result, source))):
                return None
            if may_change and mask and not mask.exists():
                return None
            return _report(source, result, recipe.name or profile, is_same)
    except (DicomError, OSError):
        return None


def _is_derived_from(result: Instance, source: Instance) -> bool:
    sources = result.values("SourceImageSequence")
    return any(getattr(item, "ReferencedSOPInstanceUID", None) == source.sop_instance_uid for item in sources)


def _report(source: Instance, result: Instance, profile: str, is_same: bool) -> Report:
    """What was measured then is not known now. Nor is the fidelity of changed pixels."""
    is_copy = filecmp.cmp(source.path, result.path, shallow=False)
    return Report(
        profile=profile,
        outcome=Outcome.KEPT if is_copy else Outcome.COMPRESSED,
        fidelity=Fidelity.LOSSLESS if is_same else None,
        transfer_syntax=result.syntax,
        result_sop_instance_uid=result.sop_instance_uid,
        input_bytes=source.size,
        output_bytes=result.size,
        ratio=round(source.size / result.size, 3),
        reason=REASON,
    )
