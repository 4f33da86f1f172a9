"""Whether an instance that comes under a known UID holds what came before, perhaps in another coding."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from workers.codecs.base import CodecError
from workers.dicom import identity
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data.icons import decompress_icons
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA


def differing_when_decoded(stored_path: Path, arrived_path: Path) -> list[int] | None:
    """As `identity.differences`, with frames and icons compared by their values. None if they cannot be."""
    try:
        with Instance(stored_path) as stored, Instance(arrived_path) as arrived:
            return differences(stored, arrived)
    except (UnreadablePixelsError, CodecError):
        return None


def differences(first: Instance, second: Instance, on_frame: Callable[[], None] = lambda: None) -> list[int]:
    """The same for open instances. Raises `UnreadablePixelsError` or `CodecError`."""
    tags = identity.differences(_with_plain_icons(first), _with_plain_icons(second))
    if PIXEL_DATA in tags and _same_frames(
        *(Pixels(each, on_frame=on_frame, cached=False) for each in (first, second))
    ):
        return [tag for tag in tags if tag not in identity.PIXEL_CODING]
    return tags


def _with_plain_icons(instance: Instance) -> Instance:
    changes = Changes()
    if decompress_icons(changes, instance):
        raise UnreadablePixelsError("an icon cannot be decoded")
    return instance.view(instance.elements | changes.values, instance.syntax)


def _same_frames(stored: Pixels, arrived: Pixels) -> bool:
    """Neither may hold anything beside its frames, such as sound, since that is not compared."""
    if len(stored) != len(arrived) or stored.format.photometric != arrived.format.photometric:
        return False
    equal = all(np.array_equal(ours, theirs) for ours, theirs in zip(stored, arrived, strict=True))
    return equal and not arrived.reason_to_keep and not stored.reason_to_keep
