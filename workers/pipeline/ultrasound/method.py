"""The ultrasound profiles: read the loop, find its tiers, and code it."""

from workers.codecs import registry
from workers.codecs.video.errors import VideoError
from workers.codecs.video.levels import level_for
from workers.codecs.video.settings import Codec
from workers.dicom.pixel_data import lossy
from workers.pipeline.models.report import Fidelity
from workers.pipeline.ultrasound.attributes import table
from workers.pipeline.ultrasound.coding import code_to_floors, code_to_target
from workers.pipeline.ultrasound.loop import read_loop
from workers.pipeline.ultrasound.plan import CodingPlan, settings_for
from workers.pipeline.work import DeclinedError, Result, Work


def compress(work: Work) -> Result:
    only_h264 = "h264" in work.options.codecs and "hevc" not in work.options.codecs
    return _compress(work, "h264" if only_h264 else "hevc")


def compress_h264(work: Work) -> Result:
    return _compress(work, "h264")


def compress_stream(work: Work, *, only_watched: bool = False) -> Result:
    """With `only_watched`, the result is sent to a player and then deleted, so fewer attributes bar it."""
    if work.options.codec == "hevc":
        raise DeclinedError("ultrasound-stream writes H.264, not the codec that was named")
    return _compress(work, "h264", resilient=True, only_watched=only_watched)


def _compress(work: Work, codec: Codec, *, resilient: bool = False, only_watched: bool = False) -> Result:
    options = work.options
    if options.codec in registry.STILL_CODECS:
        raise DeclinedError(f"{options.codec} was named, which is not a video codec")
    if not options.recode_lossy and lossy.is_lossy(work.source):
        raise DeclinedError("it has been through lossy coding before, and recode_lossy is off")
    if options.codec in ("hevc", "h264"):
        codec = options.codec
    loop = read_loop(work.pixels, only_watched=only_watched)
    plan = CodingPlan(loop, options, settings_for(options, codec, resilient=resilient))
    try:
        level_for(codec, plan.loop.geometry)
        target_db = options.target_psnr
        quality = code_to_target(work, plan, target_db) if target_db else code_to_floors(work, plan)
    except VideoError as error:
        raise DeclinedError(str(error)) from error
    work.notes += table.notes(work.pixels)
    if options.despeckle != "none" and not plan.despeckler:
        work.notes.append("it was not despeckled, as no grey tissue was found")
    if options.bitrate_kbps and quality.bitrate_kbps > 1.1 * options.bitrate_kbps:
        work.notes.append(f"it takes {quality.bitrate_kbps:.0f} kbit/s, more than was asked for")
    work.mask = plan.tiers.tiers
    return Result(Fidelity.LOSSY, codec, forced=options.codec == codec, video=quality)
