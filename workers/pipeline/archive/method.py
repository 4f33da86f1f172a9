"""The `archive` profile: the smallest lossless coding, in a private syntax if that is what it takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from workers.codecs import compilation, registry, syntaxes
from workers.codecs.archive import container, group, pictures, search
from workers.codecs.archive.container import Kind
from workers.codecs.archive.pictures import Method
from workers.codecs.base import CodecError
from workers.dicom.output import labels, writing
from workers.dicom.pixel_data.pixels import Frames
from workers.heartbeat import beat
from workers.pipeline import lossless, verify
from workers.pipeline.angio import suppression
from workers.pipeline.angio.suppression import PreparedFrames
from workers.pipeline.models.angio import Transform
from workers.pipeline.models.options import Options
from workers.pipeline.models.report import JPEG_MODEL, Fidelity
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work

_FAILURES = (DeclinedError, CodecError, VerificationError)
_MOST_MODELLED_SAMPLES = 1 << 25
"""In a frame. The pixel model holds 12 bytes for each, so a larger frame is left to the picture codecs."""
_MODELS_OF_PRESET = {"fast": (Kind.FAST_PIXELS,), "slow": (Kind.PIXELS, Kind.FAST_PIXELS)}
"""Each group is coded with these, and the smallest is kept. Under any other preset a trial chooses one."""


def compress(work: Work) -> Result:
    options = work.options
    if options.codec == registry.JPEG:
        return lossless.compress(work)
    named = options.codec != "auto" or options.transform is not Transform.AUTO
    if suppression.is_coded_with_loss(work) and not named:
        return _from_lossy(work)
    prepared = suppression.prepare(work) if options.suppress else suppression.untouched(work)
    standard, private = partial(suppression.code, work, prepared), partial(_write_private, work, prepared)
    if not named or options.min_gain:
        return _smaller(work, standard, private)
    try:
        return private(work.output)
    except _FAILURES as error:
        work.notes.append(str(error))
        return standard()


def _from_lossy(work: Work) -> Result:
    """Decoded, such pixels would only grow. JPEG's own coefficients can be coded better, though."""
    if work.source.syntax == syntaxes.JPEG_BASELINE and "codecs" not in work.options.model_fields_set:
        return _smaller(work, partial(lossless.compress, work), partial(write_private, work))
    if work.source.syntax != syntaxes.JPEG_BASELINE or "jpegxl" not in _codecs(work.options):
        return lossless.compress(work)
    return lossless.compress(replace(work, options=work.options.model_copy(update={"codecs": ("jpegxl",)})))


def _smaller(
    work: Work, write_standard: Callable[[], Result], write_private: Callable[[Path], Result]
) -> Result:
    """Write both the standard and the private result, so that the first is a bound and not a guess."""
    try:
        standard = write_standard()
    except _FAILURES:
        private = write_private(work.output)
        _require_gain(work, work.output, work.source.size)
        return private
    rival = work.output.with_name(f"{work.output.name}.archive")
    try:
        private = write_private(rival)
        _require_gain(work, rival, min(work.output.stat().st_size, work.source.size))
        rival.replace(work.output)
    except _FAILURES as error:
        work.notes.append(str(error))
        return standard
    finally:
        rival.unlink(missing_ok=True)
    return private


def _require_gain(work: Work, private: Path, standard_bytes: int) -> None:
    gain, least = 1 - private.stat().st_size / standard_bytes, work.options.min_gain
    if gain <= 0:
        raise DeclinedError("the archive syntax was no smaller than a standard one")
    if gain < least:
        raise DeclinedError(f"the archive syntax would save {gain:.1%}, and min_gain is {least:.1%}")


def _codecs(options: Options) -> tuple[str, ...]:
    """What other systems can read does not limit a private syntax, so all are allowed unless listed."""
    if options.codec != "auto":
        return (options.codec,)
    return options.codecs if "codecs" in options.model_fields_set else tuple(pictures.CODECS)


def _write_private(work: Work, prepared: PreparedFrames, path: Path) -> Result:
    fmt = work.pixels.format
    if not group.carries(fmt):
        raise DeclinedError("the archive syntax carries only one or three samples of up to 16 bits")
    codec, fragments = (_by_pixel_model if _suits_pixel_model(work) else _by_pictures)(work, prepared)
    changes = prepared.changes.copy()
    labels.describe_coding(changes, work.source, fmt.photometric)
    labels.keep_lossy_history(changes, work.pixels)
    writing.write_instance(path, work.source, syntaxes.ARCHIVE, changes, writing.fragmented(fragments))
    with verify.read_back(path, work.source, changes) as decoded:
        verify.require_equal(decoded, prepared.frames)
    return Result(prepared.fidelity, codec, forced=work.options.codec != "auto")


def _suits_pixel_model(work: Work) -> bool:
    """Whoever names a transform or codecs gets those, and so version 1."""
    options = work.options
    named = options.codec != "auto" or options.transform is not Transform.AUTO
    is_huge = math.prod(work.pixels.format.shape) > _MOST_MODELLED_SAMPLES
    return not (named or is_huge or "codecs" in options.model_fields_set)


def _by_pixel_model(work: Work, prepared: PreparedFrames) -> tuple[str, Iterator[bytes]]:
    from workers.codecs.archive import choice, pixels  # numba is slow to load

    fmt, options, count = work.pixels.format, work.options, len(prepared.frames)
    mask = None if work.mask is None else work.mask != 0
    run, length = choice.Run(prepared.frames.__getitem__, count, fmt, mask), options.group_frames
    with registry.codec_errors("trying the pixel models"):
        kinds = _MODELS_OF_PRESET.get(options.preset) or (run.model(),)
        is_fast = kinds == (Kind.FAST_PIXELS,)
        if is_fast and "group_frames" not in options.model_fields_set:
            length = run.fast_group_frames(length)

    def coded(indices: range) -> bytes:
        frames = np.fromiter(map(prepared.frames.__getitem__, indices), (fmt.dtype, fmt.shape), len(indices))
        with registry.codec_errors("encoding with the pixel model"):
            return min((pixels.encode(frames, fmt, kind, mask, beat) for kind in kinds), key=len)

    return "pixel-model-fast" if is_fast else "pixel-model", map(coded, search.groups(count, fmt, length))


def _by_pictures(work: Work, prepared: PreparedFrames) -> tuple[str, Iterator[bytes]]:
    fmt, options, frames = work.pixels.format, work.options, prepared.frames
    groups = search.groups(len(frames), fmt, options.group_frames)
    transform = None if options.transform is Transform.AUTO else options.transform.value
    candidates = search.methods(_codecs(options), transform, frames=len(groups[-1]))
    if not candidates:
        raise DeclinedError("the archive syntax has no method with that codec and transform")
    middle = groups[len(groups) // 2]
    method, coded = search.best(candidates, lambda: map(frames.__getitem__, middle), len(middle), fmt)
    return str(method), _fragments(frames, groups, method, {middle: coded})


def _fragments(
    frames: Frames, groups: list[range], method: Method, done: dict[range, bytes]
) -> Iterator[bytes]:
    for indices in groups:
        with registry.codec_errors(f"encoding with {method}"):
            yield done.pop(indices, b"") or pictures.encode(
                map(frames.__getitem__, indices), len(indices), method
            )


def write_private(work: Work, path: Path) -> Result:
    """Proved by getting each frame's bytes back. No frame is decoded to pixels."""
    with compilation.under_way():  # numba is slow to load
        from workers.codecs.archive.jpeg_model import group

    pixels, changes, options = work.pixels, work.changes(), work.options
    if pixels.layout.coded_size:
        raise DeclinedError("its JPEG frames are not of the size that its header names")
    changes.remove(*labels.OFFSET_TABLES)
    groups = search.groups(len(pixels), pixels.stored, options.group_frames, container.MAX_SAMPLES)
    with registry.codec_errors("modelling the JPEG coefficients"):
        fragments = (
            group.encode([*map(pixels.jpeg, indices)], pixels.stored, is_fast=options.preset == "fast")
            for indices in groups
        )
        writing.write_instance(path, work.source, syntaxes.ARCHIVE, changes, writing.fragmented(fragments))
    with verify.read_back(path, work.source, changes) as result:
        for index in range(len(pixels)):
            if result.jpeg(index) != pixels.jpeg(index):
                raise VerificationError(f"frame {index + 1} did not decode to the JPEG that it was")
    return Result(Fidelity.LOSSLESS, JPEG_MODEL)
