"""The `lossless` profile, and the coding step that other profiles share with it."""

from workers.codecs import jpegxl, registry, syntaxes
from workers.codecs.base import CodecError, FrameEncoder
from workers.dicom import labels, writing
from workers.dicom.labels import Changes
from workers.dicom.pixels import Frames
from workers.pipeline import selection, verify
from workers.pipeline.report import Fidelity
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work


def compress(work: Work) -> Result:
    source, options = work.source, work.options
    allowed = (options.codec,) if options.codec in registry.ENCODERS else options.codecs
    if source.syntax == syntaxes.JPEG_BASELINE and "jpegxl" in allowed:
        return _repack(work)
    pixels = work.pixels
    if registry.lossy_method(source.syntax) and labels.is_lossy(source) and options.codec not in allowed:
        raise DeclinedError("it is already coded with loss, and would only grow without")
    return code_frames(work, pixels, work.changes(), Fidelity.LOSSLESS)


def candidates(work: Work, frames: Frames) -> list[FrameEncoder]:
    """The encoders to try, in order: the one that the user named, if it can serve, or the allowed ones."""
    fmt, options = work.pixels.coding_format, work.options
    encoders = selection.encoders_for(fmt, [options.codec]) or selection.encoders_for(fmt, options.codecs)
    if not encoders:
        raise DeclinedError(
            f"no allowed codec carries its {fmt.bits_allocated}-bit pixels in their colour model"
        )
    return selection.ranked(encoders, frames)


def code_frames(work: Work, frames: Frames, changes: Changes, fidelity: Fidelity) -> Result:
    """Write `frames`, which have the source's format, with the best encoder that passes verification."""
    untried = candidates(work, frames)
    named = work.options.codec
    if named in registry.ENCODERS and untried[0].codec != named:
        work.notes.append(f"{named} cannot carry these pixels")
    elif named in registry.ENCODERS:
        others = [codec for codec in work.options.codecs if codec != named]
        untried += selection.encoders_for(work.pixels.coding_format, others)
    for encoder in untried:
        try:
            write_frames(work, frames, changes, encoder)
        except (VerificationError, _EncoderError) as error:
            work.notes.append(f"{encoder.codec} was rejected: {error}")
        else:
            return Result(fidelity, encoder.codec, forced=encoder.codec == named)
    raise DeclinedError("no codec gave a result that could be proved")


class _EncoderError(CodecError):
    """The encoder failed, not the source's decoder, so another encoder may do."""


def write_frames(work: Work, frames: Frames, changes: Changes, encoder: FrameEncoder) -> None:
    """Write `work.output` with one encoder, and prove that it decodes to `frames`."""

    def coded(index: int) -> bytes:
        frame = frames[index]
        try:
            with registry.codec_errors("encoding"):
                return encoder.encode(frame)
        except CodecError as error:
            raise _EncoderError(error) from error

    changes = changes.copy()
    labels.describe_coding(changes, work.source, encoder.photometric, planar=encoder.planar)
    labels.keep_lossy_history(changes, work.pixels)
    pixel_data = writing.encapsulated(map(coded, range(len(frames))), len(frames))
    writing.write_instance(work.output, work.source, encoder.syntax, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as decoded:
        verify.require_equal(decoded, frames)


def _repack(work: Work) -> Result:
    pixels, changes = work.pixels, work.changes()
    labels.describe_coding(changes, work.source, pixels.stored.photometric, planar=False)
    with registry.codec_errors("repacking as JPEG XL"):
        frames = (jpegxl.repack(pixels.coded(index)) for index in range(len(pixels)))
        pixel_data = writing.encapsulated(frames, len(pixels))
        writing.write_instance(work.output, work.source, syntaxes.JPEGXL_REPACKED, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as result, registry.codec_errors("unpacking"):
        for index in range(len(pixels)):
            if jpegxl.unpack(result.coded(index)) != pixels.coded(index):
                raise VerificationError(f"frame {index + 1} did not unpack to the JPEG that it was")
    return Result(Fidelity.LOSSLESS, "jpegxl", forced=work.options.codec == "jpegxl")
