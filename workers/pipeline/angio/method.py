"""The `angio` and `angio-progressive` profiles."""

from workers.pipeline import lossless, selection
from workers.pipeline.angio import suppression
from workers.pipeline.report import Fidelity
from workers.pipeline.work import Result, Work


def compress(work: Work) -> Result:
    fmt, options = work.pixels.coding_format, work.options
    allowed = sorted(options.codecs, key=lambda codec: codec != "jpegls")  # the quickest to measure with
    gauges = selection.encoders_for(fmt, [options.codec, *allowed])
    if not gauges:
        return lossless.compress(work)
    plan = suppression.plan(work, gauges[0])
    if plan.fidelity is Fidelity.LOSSLESS:
        return lossless.compress(work)
    return lossless.code_frames(work, plan.frames, plan.changes, plan.fidelity)
