"""The `lossless` profile, and the coding step that other profiles share with it."""

from collections.abc import Callable, Iterator

from workers.codecs import compilation, jpegxl, registry, syntaxes, threads
from workers.codecs.base import PALETTE, CodecError, Frame, FrameEncoder
from workers.dicom.output import labels, writing
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Frames
from workers.pipeline import selection, verify
from workers.pipeline.models.report import Fidelity
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work

_NEVER_MASKED = (
    *(syntaxes.JPEGLS_LOSSLESS, syntaxes.JPEGLS_NEAR_LOSSLESS, syntaxes.JPEG2000_LOSSLESS, syntaxes.JPEG2000),
    *(syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.HTJ2K),
)


def compress(work: Work) -> Result:
    source, options = work.source, work.options
    named = options.codec in registry.ENCODERS
    wanted = [options.codec] if options.codec in registry.STILL_CODECS else options.codecs
    methods = [codec for codec in METHODS if codec in wanted]
    if source.syntax == syntaxes.JPEG_BASELINE and methods:
        return _keep_coefficients(work, methods)
    pixels = work.pixels
    if lossy.is_coded_with_loss(source) and not named:
        raise DeclinedError("it is already coded with loss, and would only grow without")
    return code_frames(work, pixels, work.changes(), Fidelity.LOSSLESS)


def _keep_coefficients(work: Work, codecs: list[str]) -> Result:
    """The first of the codecs that gives a smaller file, or else whatever the last gives."""
    for codec in codecs[:-1]:
        try:
            result = METHODS[codec](work)
        except (DeclinedError, CodecError, VerificationError) as error:
            work.notes.append(str(error))
        else:
            if work.output.stat().st_size < work.source.size:
                return result
    return METHODS[codecs[-1]](work)


def shown_high_bits(work: Work) -> str | None:
    """Why JPEG-LS or JPEG 2000 would give some readers other values than the source does, if it would.

    pydicom masks the bits above Bits Stored in uncompressed data, RLE and JPEG, but not in those two.
    """
    if work.pixels.layout.syntax in _NEVER_MASKED or not work.pixels.uses_high_bits:
        return None
    return "its unused high bits hold data, such as an overlay, which some readers would then show"


def _candidates(work: Work, frames: Frames) -> Iterator[FrameEncoder]:
    """The encoders to try, in order: the codec that the user named, then the allowed ones."""
    fmt, options = work.pixels.coding_format, work.options
    named = selection.encoders_for(fmt, [options.codec]) or selection.on_request(fmt, options.codec)
    others = selection.encoders_for(fmt, [codec for codec in options.codecs if codec != options.codec])
    if reason := shown_high_bits(work):
        named, others = ([each for each in some if each.syntax == syntaxes.RLE] for some in (named, others))
        if not named and not others:
            raise DeclinedError(reason)
    if not named and not others:
        raise DeclinedError(
            f"no allowed codec carries its {fmt.bits_allocated}-bit pixels in their colour model"
        )
    if not named and options.codec in registry.STILL_CODECS:
        work.notes.append(f"{options.codec} cannot carry these pixels")
    yield from selection.ranked(named, frames)
    yield from selection.ranked(others, frames)


def code_frames(work: Work, frames: Frames, changes: Changes, fidelity: Fidelity) -> Result:
    """Write `frames`, which have the source's format, with the best encoder that passes verification."""
    usual_failed = False
    for encoder in _candidates(work, frames):
        size = _attempt(work, frames, changes, encoder)
        if size is None:
            usual_failed |= encoder.usual
            continue
        forced = encoder.codec == work.options.codec
        if not (forced or encoder.usual or usual_failed):
            encoder = _no_worse_than_usual(work, frames, changes, encoder, size)
        return Result(fidelity, encoder.codec, forced)
    raise DeclinedError("no codec gave a result that could be proved")


def _attempt(work: Work, frames: Frames, changes: Changes, encoder: FrameEncoder) -> int | None:
    try:
        return write_frames(work, frames, changes, encoder)
    except (VerificationError, _EncoderError) as error:
        work.notes.append(f"{encoder.codec} was rejected: {error}")
        return None


def _no_worse_than_usual(
    work: Work, frames: Frames, changes: Changes, written: FrameEncoder, size: int
) -> FrameEncoder:
    """A sample can mislead. Measuring plain JPEG-LS costs a fraction of what its rivals took."""
    allowed = selection.encoders_for(work.pixels.coding_format, work.options.codecs)
    usual = next((encoder for encoder in allowed if encoder.usual), None)
    if usual is None or shown_high_bits(work) or not selection.takes_less(usual, frames, size):
        return written
    if _attempt(work, frames, changes, usual) is not None:
        return usual
    write_frames(work, frames, changes, written)
    return written


class _EncoderError(CodecError):
    """The encoder failed, not the source's decoder, so another encoder may do."""


def write_frames(work: Work, frames: Frames, changes: Changes, encoder: FrameEncoder) -> int:
    """Write `work.output` with one encoder, prove that it decodes to `frames`, and give their size."""
    sizes = []

    def coded(frame: Frame) -> bytes:
        try:
            with registry.codec_errors("encoding"):
                data = encoder.encode(frame)
        except CodecError as error:
            raise _EncoderError(error) from error
        sizes.append(len(data))
        return data

    changes = changes.copy()
    labels.describe_coding(changes, work.source, encoder.photometric, planar=encoder.planar)
    labels.keep_lossy_history(changes, work.pixels)
    count = threads.count_for(len(frames), work.pixels.format.frame_bytes)
    pixel_data = writing.encapsulated(threads.map_in_order(coded, frames, count), len(frames))
    writing.write_instance(work.output, work.source, encoder.syntax, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as decoded:
        verify.require_equal(decoded, frames)
    return sum(sizes)


def optimise(work: Work) -> Result:
    """With optimal Huffman tables, proved by its coefficients and by its decoded pixels."""
    with compilation.under_way():  # numba is slow to load
        from workers.codecs.coefficients import optimising

    pixels, changes = work.pixels, labels.Changes()
    changes.remove(*labels.OFFSET_TABLES)
    with registry.codec_errors("optimising the Huffman tables"):
        frames = (optimising.optimise(pixels.coded(index)) for index in range(len(pixels)))
        pixel_data = writing.encapsulated(frames, len(pixels))
        writing.write_instance(work.output, work.source, syntaxes.JPEG_BASELINE, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as result:
        verify.require_equal(result, pixels)
        for index in range(len(pixels)):
            if not optimising.have_same_coefficients(result.coded(index), pixels.coded(index)):
                raise VerificationError(f"frame {index + 1} does not have the coefficients of its source")
    return Result(Fidelity.LOSSLESS, registry.JPEG, forced=work.options.codec == registry.JPEG)


def repack(work: Work) -> Result:
    """As JPEG XL, proved by getting its very bytes back."""
    pixels, changes = work.pixels, work.changes()
    if pixels.stored.photometric in ("MONOCHROME1", PALETTE):  # PS3.5 table 8.2.15-1
        raise DeclinedError("repacked JPEG may not have its colour model")
    labels.describe_coding(changes, work.source, pixels.stored.photometric, planar=False)
    with registry.codec_errors("repacking as JPEG XL"):
        effort = jpegxl.repacking_effort(pixels.coded(len(pixels) // 2), pixels.stored)
        frames = (jpegxl.repack(pixels.coded(index), pixels.stored, effort) for index in range(len(pixels)))
        pixel_data = writing.encapsulated(frames, len(pixels))
        writing.write_instance(work.output, work.source, syntaxes.JPEGXL_REPACKED, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as result, registry.codec_errors("unpacking"):
        for index in range(len(pixels)):
            if jpegxl.unpack(result.coded(index)) != pixels.coded(index):
                raise VerificationError(f"frame {index + 1} did not unpack to the JPEG that it was")
    return Result(Fidelity.LOSSLESS, "jpegxl", forced=work.options.codec == "jpegxl")


METHODS: dict[str, Callable[[Work], Result]] = {"jpegxl": repack, registry.JPEG: optimise}
"""By codec, the smaller first."""
