"""One instance through the pipeline: its profile, else lossless coding, else as it came."""

import pkgutil
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import imagecodecs
import numpy as np

from workers.codecs.base import CodecError
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.references import referenced_uids
from workers.dicom.structure import PIXEL_DATA
from workers.pipeline import comparison, lossless, profiles
from workers.pipeline.archive import packing
from workers.pipeline.models.report import PACKED, Fidelity, Outcome, Quality, Report, sentence
from workers.pipeline.original import recording
from workers.pipeline.profiles import Recipe
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work


def compress_file(
    path: Path, output: Path, recipe: Recipe, mask_path: Path | None = None, give_up: str | None = None
) -> Report:
    """Write `output` if the outcome is `compressed`; one that is `kept` is the caller's to copy.

    `give_up` is a reason to keep the instance without touching its pixels. Raises `DicomError`.
    """
    with Instance(path, is_new=recipe.is_new, scratch=output.parent) as source:
        profile = recipe.profile
        if profile == profiles.AUTO:
            profile = profiles.built_in_choice(source.text("Modality"), source.frame_count)
        work = Work(source, recipe.options, output, created_at=recipe.created_at)
        obstacle = give_up or _obstacle(work)
        result = None if obstacle else _first_that_works(work, profile, recipe.restorable)
        if profile == profiles.ARCHIVE and not give_up:
            result = packing.smallest(work, result, must_rebuild=recipe.restorable)
        if result is None:
            output.unlink(missing_ok=True)
        if mask_path and not obstacle:
            _write_mask(work, result, profile, mask_path)
        report = _report(work, result, recipe.name or profile, obstacle)
        if _has_record(profile, report.fidelity, recipe.restorable):
            report = _with_original(report, work.original_reason if result else None)
        marks = {"crashed": bool(give_up), "fell_back": work.fell_back or bool(give_up)}
        fingerprint = comparison.fingerprint(work) if recipe.fingerprinted and not give_up else None
        return report.model_copy(update=marks | {"fingerprint": fingerprint})


def _has_record(profile: str, fidelity: Fidelity | None, restorable: bool) -> bool:
    return profile == profiles.ARCHIVE or (restorable and fidelity is Fidelity.LOSSLESS)


def _with_original(report: Report, reason: str | None) -> Report:
    stated = {"original_restorable": reason is None, "original_reason": reason}
    return report.model_copy(update={"quality": report.quality.model_copy(update=stated)})


def _obstacle(work: Work) -> str | None:
    source = work.source
    if source.unreadable:
        return f"its data set is irregular: {source.unreadable}"
    if source.omitted:
        return f"its data set is irregular, and a result would lack {' and '.join(source.omitted)}"
    if "DigitalSignaturesSequence" in source and PIXEL_DATA in source:
        return "it is digitally signed, and recoding would break the signature"
    try:
        return work.pixels.reason_to_keep
    except UnreadablePixelsError as error:
        return str(error)


def _first_that_works(work: Work, profile: str, restorable: bool) -> Result | None:
    method: Callable[[Work], Result] = pkgutil.resolve_name(profiles.PROFILES[profile].method)
    for attempt in dict.fromkeys([method, lossless.compress]):
        try:
            result = attempt(work)
            if _has_record(profile, result.fidelity, restorable):
                work.original_reason = recording.add_record(work, result)
        except (DeclinedError, VerificationError, CodecError, UnreadablePixelsError) as error:
            work.notes.append(str(error))
        else:
            # Some surplus shows only once the last frame is read.
            if found_late := work.pixels.reason_to_keep:
                work.notes.append(found_late)
            elif result.forced or work.output.stat().st_size < work.source.size:
                return result
            else:
                work.notes.append(f"{result.codec} did not make it smaller")
        work.fell_back = True
        if work.suppression and work.suppression.applied:
            work.suppression = None
    return None


def _write_mask(work: Work, result: Result | None, profile: str, path: Path) -> None:
    segments = work.mask is not None or profile.startswith(("angio", "ultrasound"))
    if not segments:
        return
    untouched = result is None or result.fidelity is Fidelity.LOSSLESS
    mask = (
        np.full(work.pixels.format.shape[:2], 255, np.uint8) if untouched or work.mask is None else work.mask
    )
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(mask)))


def _repairs(work: Work) -> tuple[str, ...]:
    """Pixels that were not read, for fear of a crash or because they cannot be, are not read for this."""
    notes = work.pixels.notes if "pixels" in vars(work) else ()
    return (*work.source.repairs, *map(sentence, notes))


def _report(work: Work, result: Result | None, profile: str, obstacle: str | None) -> Report:
    with Instance(work.output, meta_only=True) if result else nullcontext(work.source) as written:
        return Report(
            profile=profile,
            outcome=Outcome.COMPRESSED if result else Outcome.KEPT,
            fidelity=result.fidelity if result else Fidelity.LOSSLESS,
            transfer_syntax=written.stored_syntax,
            result_sop_instance_uid=written.sop_instance_uid,
            input_bytes=work.source.size,
            output_bytes=written.size,
            ratio=round(work.source.size / written.size, 3),
            reason=obstacle or "; ".join(dict.fromkeys(work.notes)) or None,
            repairs=_repairs(work),
            source_sop_instance_uid=work.source.sop_instance_uid,
            references=referenced_uids(work.source),
            quality=Quality(
                codec=result and result.codec,
                verified_frames=len(work.pixels) if result and result.codec != PACKED else 0,
                suppression=work.suppression,
                video=result and result.video,
                max_error=result and result.max_error,
            ),
        )
