"""The times at which a video shows its frames, and the attributes that say so."""

from workers.codecs import syntaxes
from workers.dicom.dictionary import tag_of
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.cine import FRAME_TIME, FRAME_TIME_VECTOR, Timing, timing_of
from workers.dicom.reading import numbers

ASSUMED_RATE = 30
_LONGEST_FRAME_MS = 60_000  # a longer one is a time lapse or a fault, and neither is played
_SHORTEST_FRAME_MS = 0.1  # nine ticks of the video's clock, so that no two frames share one


def durations_ms(pixels: Pixels) -> tuple[float, ...]:
    """How long each frame is shown. The last is shown as long as the one before."""
    steps = _timing(pixels).steps_ms
    return tuple(max(step, _SHORTEST_FRAME_MS) for step in (*steps, steps[-1]))


def is_assumed(pixels: Pixels) -> bool:
    return timing_of(pixels.instance, len(pixels)) is None


def unplayable(pixels: Pixels) -> str | None:
    if is_assumed(pixels) and pixels.instance.syntax in syntaxes.VIDEO:
        return "only its own video states its frame times, and new video would lose them"
    if not _SHORTEST_FRAME_MS <= max(_timing(pixels).steps_ms) <= _LONGEST_FRAME_MS:
        return "its frame time is too short or too long for video"
    return None


def describe(changes: Changes, pixels: Pixels) -> list[str]:
    """Make Frame Increment Pointer name the video's times. Returns clauses for Derivation Description."""
    timing = _timing(pixels)
    uneven = len(set(timing.steps_ms)) > 1
    keyword = timing.keyword if timing.as_stated else FRAME_TIME_VECTOR if uneven else FRAME_TIME
    if timing.as_stated and tag_of(keyword) in numbers(pixels.instance, "FrameIncrementPointer"):
        return []
    changes.set("FrameIncrementPointer", tag_of(keyword))
    if timing.as_stated:
        return [f"FrameIncrementPointer set to {keyword}"]
    steps = [f"{step:.8g}" for step in timing.steps_ms]
    changes.set(keyword, ["0", *steps] if uneven else steps[0])
    if is_assumed(pixels):
        return [f"{ASSUMED_RATE} frames a second assumed, as the source states no frame time"]
    return [f"frame time worked out from {timing.keyword}"]


def _timing(pixels: Pixels) -> Timing:
    assumed = Timing((1000 / ASSUMED_RATE,) * max(1, len(pixels) - 1), FRAME_TIME)
    return timing_of(pixels.instance, len(pixels)) or assumed
