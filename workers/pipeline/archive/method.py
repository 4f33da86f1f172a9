"""The `archive` profile: the smallest lossless coding, in a private syntax if that is what it takes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from workers.codecs import registry, syntaxes
from workers.codecs.archive import group, pictures, search
from workers.codecs.archive.pictures import Method
from workers.codecs.base import CodecError
from workers.dicom import labels, writing
from workers.dicom.pixels import Frames
from workers.pipeline import lossless, verify
from workers.pipeline.angio import suppression
from workers.pipeline.angio.models import Transform
from workers.pipeline.angio.suppression import Plan
from workers.pipeline.options import Options
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work

_FAILURES = (DeclinedError, CodecError, VerificationError)


def compress(work: Work) -> Result:
    options = work.options
    if options.codec == registry.JPEG:
        return lossless.compress(work)
    named = options.codec != "auto" or options.transform is not Transform.AUTO
    if suppression.is_coded_with_loss(work) and not named:
        return _from_lossy(work)
    plan = suppression.plan(work) if options.suppress else suppression.untouched(work)
    if not named:
        return _smaller(work, plan)
    try:
        return _write_private(work, plan, work.output)
    except _FAILURES as error:
        work.notes.append(str(error))
        return suppression.code(work, plan)


def _from_lossy(work: Work) -> Result:
    """Decoded, such pixels would only grow. JPEG's own bytes can be repacked, though."""
    if work.source.syntax != syntaxes.JPEG_BASELINE or "jpegxl" not in _codecs(work.options):
        return lossless.compress(work)
    return lossless.compress(replace(work, options=work.options.model_copy(update={"codecs": ("jpegxl",)})))


def _smaller(work: Work, plan: Plan) -> Result:
    """Write both the standard and the private result, so that the first is a bound and not a guess."""
    try:
        standard = suppression.code(work, plan)
    except _FAILURES:
        return _write_private(work, plan, work.output)
    rival = work.output.with_name(f"{work.output.name}.archive")
    try:
        private = _write_private(work, plan, rival)
        if rival.stat().st_size < work.output.stat().st_size:
            rival.replace(work.output)
            return private
        work.notes.append("the archive syntax was no smaller than a standard one")
    except _FAILURES as error:
        work.notes.append(str(error))
    finally:
        rival.unlink(missing_ok=True)
    return standard


def _codecs(options: Options) -> tuple[str, ...]:
    """What other systems can read does not limit a private syntax, so all are allowed unless listed."""
    if options.codec != "auto":
        return (options.codec,)
    return options.codecs if "codecs" in options.model_fields_set else tuple(pictures.CODECS)


def _write_private(work: Work, plan: Plan, path: Path) -> Result:
    fmt, options, frames = work.pixels.format, work.options, plan.frames
    if not group.carries(fmt):
        raise DeclinedError("the archive syntax carries only one or three samples of up to 16 bits")
    groups = search.groups(len(frames), fmt, options.group_frames)
    transform = None if options.transform is Transform.AUTO else options.transform.value
    candidates = search.methods(_codecs(options), transform, frames=len(groups[-1]))
    if not candidates:
        raise DeclinedError("the archive syntax has no method with that codec and transform")
    middle = groups[len(groups) // 2]
    method, coded = search.best(candidates, lambda: map(frames.__getitem__, middle), len(middle), fmt)
    changes = plan.changes.copy()
    labels.describe_coding(changes, work.source, fmt.photometric)
    labels.keep_lossy_history(changes, work.pixels)
    fragments = writing.fragmented(_fragments(frames, groups, method, {middle: coded}))
    del coded
    writing.write_instance(path, work.source, syntaxes.ARCHIVE, changes, fragments)
    with verify.read_back(path, work.source, changes) as decoded:
        verify.require_equal(decoded, frames)
    return Result(plan.fidelity, str(method), forced=options.codec != "auto")


def _fragments(
    frames: Frames, groups: list[range], method: Method, done: dict[range, bytes]
) -> Iterator[bytes]:
    for indices in groups:
        with registry.codec_errors(f"encoding with {method}"):
            yield done.pop(indices, b"") or pictures.encode(
                map(frames.__getitem__, indices), len(indices), method
            )
