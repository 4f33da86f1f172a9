"""The `angio-bounded` profile: the shadow suppressed, and the field in near-lossless JPEG-LS."""

import tempfile
from dataclasses import replace

import numpy as np

from workers.codecs import jpegls, registry
from workers.codecs.base import GREY, FrameEncoder
from workers.dicom.output import functional_groups, labels, writing
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Frames
from workers.imaging.angiography.noise import hidden_error, noise_deviation
from workers.pipeline import verify
from workers.pipeline.angio import suppression
from workers.pipeline.angio.suppression import Derivation, PreparedFrames
from workers.pipeline.models.report import Fidelity
from workers.pipeline.work import DeclinedError, Result, Work

NOISE_FRAMES = 3  # spread over the run; the dose is regulated, so noise changes slowly
SUBTRACTED_FRAMES = 2  # a pixel of a subtracted image has the error of the mask and of the contrast frame


def compress(work: Work) -> Result:
    if obstacle := _obstacle(work):
        raise DeclinedError(obstacle)
    prepared = suppression.prepare(work)
    bound = _bound(work)
    if bound and _is_worth_loss(work, prepared.frames, bound):
        return _write(work, prepared, bound)
    result = suppression.code(work, prepared)
    return result if result.fidelity is Fidelity.LOSSY else replace(result, max_error=0)


def _obstacle(work: Work) -> str | None:
    source, pixels, fmt = work.source, work.pixels, work.pixels.format
    wanted = work.options.max_error or 0
    reasons = {
        "it has already been through lossy coding": lossy.is_lossy(source),
        "near-lossless coding does not suit signed values": fmt.signed,
        "near-lossless coding does not suit colour or palette images": fmt.photometric not in GREY,
        "its bit depth does not suit near-lossless JPEG-LS": fmt.bits_allocated not in (8, 16)
        or fmt.precision != fmt.bits_stored,
        "its unused high bits hold data, such as an overlay": pixels.has_embedded_overlay
        or pixels.coding_format != fmt,
        "an error would change which pixels have its Pixel Padding Value": bool(
            source.values("PixelPaddingValue")
        ),
        f"a max_error of {wanted} is too large for {fmt.bits_stored} bits": wanted
        > jpegls.largest_error(fmt),
    }
    found = (reason for reason, applies in reasons.items() if applies)
    return (
        suppression.unsuited_kind(source)
        or next(found, None)
        or functional_groups.obstacle_to_deriving(source)
    )


def _bound(work: Work) -> int:
    """0 to stay lossless, with the reason noted."""
    options, bound = work.options, work.options.max_error
    if "jpegls" not in (options.codecs if options.codec == "auto" else (options.codec,)):
        work.notes.append("the field was coded without loss, as jpegls is not among the allowed codecs")
        return 0
    if bound is None:
        noise = _noise(work)
        bound = min(hidden_error(noise), jpegls.largest_error(work.pixels.format))
        if bound == 0:
            work.notes.append(
                f"the field was coded without loss, as its noise of {noise:.1f} levels hides no error"
            )
    if bound and work.source.values("MaskSubtractionSequence"):
        halved = bound // SUBTRACTED_FRAMES
        work.notes.append(
            f"the run is meant for subtraction, so the bound of {bound} is {halved} in each frame"
        )
        return halved
    return bound


def _noise(work: Work) -> float:
    frames = work.pixels
    firsts = sorted({(2 * n + 1) * (len(frames) - 1) // (2 * NOISE_FRAMES) for n in range(NOISE_FRAMES)})
    pairs = [[frames[index] for index in range(first, min(first + 2, len(frames)))] for first in firsts]
    return noise_deviation(
        pairs, np.ones(frames.format.shape, np.bool_) if work.mask is None else work.mask > 0
    )


def _is_worth_loss(work: Work, frames: Frames, bound: int) -> bool:
    fmt, frame, least = work.pixels.format, frames[len(frames) // 2], work.options.min_saving
    sample = frame[np.arange(len(frame)) % 32 < 8]
    with registry.codec_errors("measuring the saving"):
        exact, near = (len(jpegls.near_lossless(fmt, each).encode(sample)) for each in (0, bound))
    if near >= (1 - least) * exact:
        work.notes.append(
            f"the field was coded without loss, as an error of {bound} would save under {least:.1%}"
        )
        return False
    return True


def _write(work: Work, prepared: PreparedFrames, bound: int) -> Result:
    frames, fmt = prepared.frames, work.pixels.format
    encoder = jpegls.near_lossless(fmt, bound)
    changes = suppression.derived_labels(work, _derivation(prepared, bound))
    labels.describe_coding(changes, work.source, encoder.photometric)
    # The labels come first in the file and hold the measured ratio, so the frames wait on disk.
    with tempfile.TemporaryFile(dir=work.output.parent) as coded:
        sizes = [coded.write(_encoded(encoder, frames, index)) for index in range(len(frames))]
        ratio = labels.decoded_bytes(fmt, len(frames)) / sum(sizes)
        labels.mark_lossy(changes, work.pixels, ratio, jpegls.LOSSY_METHOD)
        coded.seek(0)
        pixel_data = writing.encapsulated(map(coded.read, sizes), len(frames))
        writing.write_instance(work.output, work.source, encoder.syntax, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as decoded:
        error = verify.require_within(decoded, frames, bound)
    return Result(Fidelity.LOSSY, encoder.codec, max_error=error)


def _encoded(encoder: FrameEncoder, frames: Frames, index: int) -> bytes:
    frame = frames[index]
    with registry.codec_errors("encoding"):
        return encoder.encode(frame)


def _derivation(prepared: PreparedFrames, bound: int) -> Derivation:
    coding, settings = f"near-lossless JPEG-LS, each value within {bound}", f"bounded|{bound}"
    if prepared.derivation is None:
        return Derivation(f"Coded in {coding}", (labels.LOSSY_COMPRESSION,), settings)
    before = prepared.derivation
    codes = (*before.codes, labels.LOSSY_COMPRESSION)
    return Derivation(f"{before.description}; then coded in {coding}", codes, f"{before.settings}|{settings}")
