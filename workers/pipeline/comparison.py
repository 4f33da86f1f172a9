"""Comparing instances by what they hold, whatever their transfer syntaxes."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from xxhash import xxh3_128

from workers import durable
from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom import identity
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data.icons import decompress_icons
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.heartbeat import beat
from workers.pipeline.models.options import Options
from workers.pipeline.models.report import Fingerprint
from workers.pipeline.work import Work


def fingerprint_file(path: Path) -> Fingerprint:
    with Instance(path) as instance:
        return fingerprint(Work(instance, Options(), path))


def fingerprint(work: Work) -> Fingerprint:
    """Return the digests of the source's frames and attributes.

    Pixel data that holds more than frames, such as a video, or that cannot be decoded, is digested as coded.
    """
    source = work.source
    if source.unreadable or source.omitted:  # it has bytes that are not read as attributes
        sha256 = source.packed.sha256.hex() if source.packed else durable.sha256_of(source.path)
        whole = Fingerprint.AS_CODED + sha256
        return Fingerprint(whole, whole)
    pixels = None
    if source.syntax not in syntaxes.VIDEO:
        with suppress(UnreadablePixelsError, CodecError):
            pixels = _frames_digest(work.pixels)
    pixels = pixels or Fingerprint.AS_CODED + identity.coded_pixels_digest(source)
    return Fingerprint(pixels, identity.attributes_digest(_with_plain_icons(source)))


def differing_tags(stored_path: Path, arrived_path: Path) -> list[int]:
    """As `identity.differences`, with icons compared by their values."""
    with Instance(stored_path) as stored, Instance(arrived_path) as arrived:
        return identity.differences(_with_plain_icons(stored), _with_plain_icons(arrived))


def differences(first: Instance, second: Instance, on_frame: Callable[[], None]) -> list[int]:
    """As `differing_tags`, with frames decoded too. Raises `UnreadablePixelsError` or `CodecError`."""
    tags = identity.differences(_with_plain_icons(first), _with_plain_icons(second))
    if PIXEL_DATA in tags:
        ours, theirs = (_frames_digest(Pixels(each, on_frame, cached=False)) for each in (first, second))
        if ours and ours == theirs:
            return [tag for tag in tags if tag not in identity.PIXEL_CODING]
    return tags


def _frames_digest(pixels: Pixels) -> str | None:
    """Return None if the pixel data holds anything beside its frames, such as sound."""
    digest = xxh3_128(f"{pixels.format.photometric} {pixels.format.shape} {pixels.format.dtype}".encode())
    for frame in () if pixels.reason_to_keep else pixels:
        digest.update(np.ascontiguousarray(frame).data)
    return None if pixels.reason_to_keep else digest.hexdigest()  # the last frame may show a surplus


def _with_plain_icons(instance: Instance) -> Instance:
    changes = Changes()
    with suppress(UnreadablePixelsError, CodecError):
        if not decompress_icons(changes, instance):
            return instance.view(instance.elements | changes.values, instance.syntax)
    return instance


def decodes_whole(path: Path) -> bool:
    """False if there is no decoder for it, or its frames would leave something out, such as sound."""
    try:
        with Instance(path) as instance:
            return not Pixels(instance, on_frame=beat).omitted
    except (UnreadablePixelsError, CodecError):
        return False
