"""Whether an instance that comes under a known UID holds what came before, perhaps in another coding."""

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
            tags = identity.differences(_with_plain_icons(stored), _with_plain_icons(arrived))
            if PIXEL_DATA in tags and _same_frames(
                Pixels(stored, cached=False), Pixels(arrived, cached=False)
            ):
                return [tag for tag in tags if tag not in identity.PIXEL_CODING]
            return tags
    except (UnreadablePixelsError, CodecError):
        return None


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
