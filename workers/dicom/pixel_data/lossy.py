"""The lossy coding that an instance's pixels have been through (PS3.3 C.7.6.1.1.5)."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from workers.codecs import registry, syntaxes
from workers.codecs.base import CodecError
from workers.codecs.inspection import codestreams
from workers.dicom import values
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data import fragments, groups
from workers.dicom.structure import PIXEL_DATA

_NO_METHOD = ("NONE", "UNKNOWN", "N/A", "NA", "0", "00")


class Step(NamedTuple):
    """A half that is not known is empty."""

    ratio: str
    method: str


def is_lossy(source: Instance) -> bool:
    """Whether the pixels have been through lossy coding, by their label, their syntax or their codestream."""
    return _flag(source) == "01" or own_method(source) is not None


def is_coded_with_loss(source: Instance) -> bool:
    """Whether the present coding is lossy, or may be. Recoded without loss, such pixels would only grow."""
    labelled = registry.lossy_method(source.syntax) is not None and _flag(source) == "01"
    return labelled or own_method(source) is not None


@lru_cache(maxsize=1)
def own_method(source: Instance) -> str | None:
    """The Lossy Image Compression Method of the present coding, if that lost anything."""
    if source.syntax == syntaxes.JPEGXL and _flag(source) == "00":  # its codestream does not tell
        return None
    if groups.hold_jpeg(source):
        return registry.lossy_method(syntaxes.JPEG_BASELINE)
    try:
        frames = _some_frames(source)
        stream = codestreams.describe(first := next(frames, b""))
        if stream is None:
            return registry.lossy_method(source.syntax)
        general = registry.DECODERS[stream.syntaxes[0]]
        own = registry.DECODERS[source.syntax] if source.syntax in stream.syntaxes else general
        shows_loss = own.shows_loss or general.shows_loss
        lost = not shows_loss or shows_loss(first) or any(map(shows_loss, frames))
    except (CodecError, UnreadablePixelsError):
        return registry.lossy_method(source.syntax)
    return general.lossy_method if lost else None


def history(source: Instance, measured_ratio: float) -> list[Step]:
    """The steps that really happened, ending with the present coding if that is lossy."""
    steps, method = _recorded(source), own_method(source)
    if method is None:
        return steps
    last = steps.pop() if steps and steps[-1].method in ("", method) else Step("", "")
    return [*steps, Step(last.ratio or f"{measured_ratio:.2f}", method)]


def _recorded(source: Instance) -> list[Step]:
    """Many scanners fill in a ratio of 0 or 1, or their JPEG settings, for pixels that lost nothing."""
    if _flag(source) == "00" and own_method(source) is None:
        return []
    ratios = [part.strip() for part in source.text("LossyImageCompressionRatio").split("\\")]
    methods = [part.strip() for part in source.text("LossyImageCompressionMethod").split("\\")]
    steps = (
        Step(_real(ratio), "" if method.upper() in _NO_METHOD else method)
        for ratio, method in zip_longest(ratios, methods, fillvalue="")
    )
    return [step for step in steps if step.ratio or (step.method and _flag(source) == "01")]


def _real(ratio: str) -> str:
    """Return the ratio with a decimal point, or nothing if it is not one that a lossy step can have."""
    read = values.number(ratio) or 0
    return ratio.replace(",", ".") if read > 0 and read != 1 else ""


def _flag(source: Instance) -> str:
    return source.text("LossyImageCompression")


def _some_frames(source: Instance) -> Iterator[bytes]:
    """The first, middle and last. At a fixed rate, a blank frame loses nothing."""
    element, decoder = source.elements.get(PIXEL_DATA), registry.DECODERS.get(source.syntax)
    if element and element.fragments and decoder and decoder.frame:
        frames = fragments.by_frame(source, element.fragments, source.frame_count)
        for index in sorted({0, len(frames) // 2, len(frames) - 1}):
            yield fragments.read(source, frames[index])
