"""When a loop's frames were taken, by its Cine and Multi-frame modules (PS3.3 C.7.6.5 and C.7.6.6)."""

from dataclasses import dataclass
from itertools import pairwise

from workers.dicom.dictionary import tag_of
from workers.dicom.errors import UnreadableValueError
from workers.dicom.instance import Instance
from workers.dicom.reading import items, moments, numbers

FRAME_TIME, FRAME_TIME_VECTOR = "FrameTime", "FrameTimeVector"
_RATES = ("CineRate", "RecommendedDisplayFrameRate")
TIME_KEYWORDS = (FRAME_TIME, FRAME_TIME_VECTOR, *_RATES, "ActualFrameDuration")
_FRAME_MOMENTS = ("FrameReferenceDateTime", "FrameAcquisitionDateTime")  # PS3.3 C.7.6.16.2.2.1


@dataclass(frozen=True)
class Timing:
    steps_ms: tuple[float, ...]
    """From each frame to the next, so one fewer than there are frames."""
    keyword: str
    """The attribute that they come from."""
    as_stated: bool = False
    """Whether that is a sound Frame Time or Frame Time Vector, which needed no working out."""


def timing_of(source: Instance, frames: int) -> Timing | None:
    """By the attribute that Frame Increment Pointer names, or else by the best other that has a time.

    Raises `UnreadableValueError` if a time cannot be read, unless Frame Time or Frame Time Vector is sound.
    """
    if frames < 2:
        return None
    pointers = numbers(source, "FrameIncrementPointer")
    found: list[Timing] = []
    unreadable = []
    for keyword in (*TIME_KEYWORDS, *_FRAME_MOMENTS):
        if keyword in _FRAME_MOMENTS and found:
            break
        try:
            found += filter(None, [_read(source, keyword, frames)])
        except UnreadableValueError as error:
            unreadable.append(error)
    if unreadable and not any(timing.as_stated for timing in found):
        raise unreadable[0]

    def rank(timing: Timing) -> tuple[bool, bool, bool]:
        named = timing.as_stated and tag_of(timing.keyword) in pointers
        return named, timing.as_stated, timing.keyword == FRAME_TIME_VECTOR

    return max(found, key=rank, default=None)


def _read(source: Instance, keyword: str, frames: int) -> Timing | None:
    if keyword in _FRAME_MOMENTS:
        return _from_moments(source, keyword, frames)
    stated = numbers(source, keyword)
    if keyword == FRAME_TIME_VECTOR:
        return _from_vector(stated, frames)
    if not stated or stated[0] <= 0:
        return None
    step = 1000 / stated[0] if keyword in _RATES else stated[0]
    return Timing((step,) * (frames - 1), keyword, as_stated=keyword == FRAME_TIME)


def _from_moments(source: Instance, keyword: str, frames: int) -> Timing | None:
    groups = items(source, "PerFrameFunctionalGroupsSequence")
    contents = (item for group in groups for item in items(group, "FrameContentSequence"))
    times = [time for item in contents for time in moments(item, keyword)]
    steps = tuple(1000 * (later - earlier).total_seconds() for earlier, later in pairwise(times))
    return Timing(steps, keyword) if len(times) == frames and min(steps) >= 0 and any(steps) else None


def _from_vector(vector: list[float], frames: int) -> Timing | None:
    """Each value is the time since the frame before, so the first means nothing (PS3.3 C.7.6.5.1.2)."""
    first_left_out = len(vector) == frames - 1 and vector[0] > 0
    steps = vector if first_left_out else vector[1:]
    if not steps or min(steps) < 0 or max(steps) == 0:
        return None
    if len(steps) != frames - 1:
        steps = [sum(steps) / len(steps)] * (frames - 1)
    return Timing(tuple(steps), FRAME_TIME_VECTOR, as_stated=len(vector) == frames)
