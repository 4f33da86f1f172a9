"""Proof, from the file as it was written."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

import numpy as np

from workers.codecs import syntaxes
from workers.codecs.base import CodecError, Frame
from workers.dicom import writing
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.labels import Changes
from workers.dicom.pixels import Frames, Pixels
from workers.dicom.structure import PIXEL_DATA, Span, tag_name
from workers.pipeline.sandbox import beat


class VerificationError(Exception):
    """The written file is not what it should be."""


@contextmanager
def read_back(path: Path, source: Instance, changes: Changes) -> Iterator[Pixels]:
    """The frames of a written file whose attributes are proved to be the source's, with `changes`."""
    try:
        with Instance(path) as result:
            require_attributes(result, source, changes)
            yield Pixels(result, on_frame=beat)
    except (DicomError, UnreadablePixelsError, CodecError) as error:
        raise VerificationError(f"the result could not be read back: {error}") from error


def require_attributes(
    result: Instance, source: Instance, changes: Changes, *, including_pixels: bool = False
) -> None:
    tags = writing.tags_written(source, changes)
    if result.defect or list(result.elements) != tags:
        raise VerificationError("the result does not have the attributes of its source")
    implicit = result.syntax == syntaxes.IMPLICIT_LITTLE
    for tag in tags:
        if tag == PIXEL_DATA and not including_pixels:
            continue
        element = result.elements[tag]
        written = result.chunks(Span(element.start, element.end - element.start))
        if _digest(written) != _digest(writing.attribute(source, changes, tag, implicit=implicit)):
            raise VerificationError(f"attribute {tag_name(tag)} changed")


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


def require_equal_frame(decoded: Frame, expected: Frame, number: int) -> None:
    if decoded.dtype != expected.dtype or not np.array_equal(decoded, expected):
        raise VerificationError(f"frame {number} did not decode to the values that were coded")
