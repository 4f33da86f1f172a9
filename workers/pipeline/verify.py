"""Proof, from the file as it was written."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

import numpy as np

from workers.codecs.base import CodecError, Frame
from workers.dicom import identity
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data.pixels import Frames, Pixels
from workers.dicom.structure import PIXEL_DATA, Span, tag_name
from workers.heartbeat import beat


class VerificationError(Exception):
    """The written file is not what it should be."""


@contextmanager
def read_back(path: Path, source: Instance, changes: Changes) -> Iterator[Pixels]:
    """The frames of a written file whose attributes are proved to be the source's, with `changes`."""
    try:
        with Instance(path) as result:
            require_attributes(result, source, changes)
            if source.repairs:
                _require_values(result, source, changes, PIXEL_DATA)
            pixels = Pixels(result, on_frame=beat, cached=False, read_ahead=True)
            if pixels.reason_to_keep:
                raise VerificationError(f"the result's labels are untrue: {pixels.reason_to_keep}")
            yield pixels
    except (DicomError, UnreadablePixelsError, CodecError) as error:
        raise VerificationError(f"the result could not be read back: {error}") from error


def require_copy(path: Path, source: Instance, changes: Changes) -> None:
    """Prove a file that carries its source's pixel data over, value by value as well as byte by byte."""
    try:
        with Instance(path) as result:
            require_attributes(result, source, changes, including_pixels=True)
            _require_values(result, source, changes)
    except DicomError as error:
        raise VerificationError(f"the result could not be read back: {error}") from error


def _require_values(result: Instance, source: Instance, changes: Changes, *recoded: int) -> None:
    """This owes nothing to the writer, which `require_attributes` takes at its word."""
    changed = {*changes.removed, *changes.values, *source.supplied, *recoded}
    before, after = (
        each.view({tag: element for tag, element in each.elements.items() if tag not in changed}, each.syntax)
        for each in (source, result)
    )
    if differing := identity.differing_tags(before, after, strict=True):
        raise VerificationError(f"element {tag_name(differing[0])} does not have its source's value")


def require_attributes(
    result: Instance, source: Instance, changes: Changes, *, including_pixels: bool = False
) -> None:
    tags = writing.tags_written(source, changes)
    if result.repairs:
        raise VerificationError(f"the result is not soundly encoded: {result.repairs[0].rstrip('.')}")
    if list(result.elements) != tags:
        raise VerificationError("the result does not have the attributes of its source")
    place = len(tags) if including_pixels else tags.index(PIXEL_DATA)
    for run in filter(None, (tags[:place], tags[place + 1 :])):
        start, end = result.elements[run[0]].start, result.elements[run[-1]].end
        expected = writing.attributes(source, changes, run, result.encoding)
        if _digest(result.chunks(Span(start, end - start))) != _digest(expected):
            raise VerificationError("an attribute of the result differs from its source")
    if not result.has_sound_meta:
        raise VerificationError("the result's file meta information does not agree with its data set")


def _digest(chunks: Iterable[bytes]) -> bytes:
    digest = sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()


def require_equal(decoded: Frames, expected: Frames) -> None:
    if len(decoded) != len(expected):
        raise VerificationError(f"the result has {len(decoded)} frames, not {len(expected)}")
    for number, (ours, theirs) in enumerate(zip(decoded, expected, strict=True), 1):
        require_equal_frame(ours, theirs, number)


def require_within(decoded: Frames, expected: Frames, bound: int) -> int:
    """The largest error of any unsigned value, which must not be above `bound`."""
    if len(decoded) != len(expected):
        raise VerificationError(f"the result has {len(decoded)} frames, not {len(expected)}")
    largest = 0
    for number, (ours, theirs) in enumerate(zip(decoded, expected, strict=True), 1):
        if (ours.dtype, ours.shape) != (theirs.dtype, theirs.shape):
            raise VerificationError(f"frame {number} did not decode to the format that was coded")
        largest = max(largest, int((np.maximum(ours, theirs) - np.minimum(ours, theirs)).max()))
        if largest > bound:
            raise VerificationError(f"frame {number} has an error of {largest}, above the bound of {bound}")
    return largest


def require_equal_frame(decoded: Frame, expected: Frame, number: int) -> None:
    if decoded.dtype != expected.dtype or not np.array_equal(decoded, expected):
        raise VerificationError(f"frame {number} did not decode to the values that were coded")


class DecodedOnce:
    """Frames that are slow to decode and check themselves. A digest of each stands in for it afterwards."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._digests: list[bytes] = []

    def __iter__(self) -> Iterator[Frame]:
        for frame in self._frames:
            self._digests.append(_frame_digest(frame))
            yield frame

    def require_equal(self, written: Frames) -> None:
        if list(map(_frame_digest, written)) != self._digests:
            raise VerificationError("the frames that were written are not those that were decoded")


def _frame_digest(frame: Frame) -> bytes:
    return sha256(np.ascontiguousarray(frame).data).digest() + f"{frame.dtype}{frame.shape}".encode()
