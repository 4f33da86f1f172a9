"""The `angio` and `angio-progressive` profiles."""

from workers.codecs import progressive
from workers.pipeline import lossless
from workers.pipeline.angio import suppression
from workers.pipeline.work import DeclinedError, Result, Work


def compress(work: Work) -> Result:
    return suppression.code(work, suppression.prepare(work))


def compress_progressive(work: Work) -> Result:
    named = work.options.codec
    if suppression.is_coded_with_loss(work) and named != "jpeg2000":
        raise DeclinedError("it is already coded with loss, and would only grow without")
    if reason := lossless.shown_high_bits(work):
        raise DeclinedError(reason)
    encoders = progressive.encoders(work.pixels.coding_format)
    if not encoders:
        raise DeclinedError("layered JPEG 2000 cannot carry these pixels")
    if named not in ("auto", "jpeg2000"):
        work.notes.append(f"{named} has no quality layers, so jpeg2000 was used")
    prepared = suppression.prepare(work, encoders[0])
    lossless.write_frames(work, prepared.frames, prepared.changes, encoders[0])
    return Result(prepared.fidelity, encoders[0].codec, forced=named == "jpeg2000")
