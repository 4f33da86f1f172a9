"""What decoding an instance would give, found without decoding all of it. For a sandbox to call."""

from pathlib import Path

from workers.codecs.base import CodecError
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.heartbeat import beat


def decodes_whole(path: Path) -> bool:
    """False if there is no decoder for it, or its frames would leave something out, such as sound."""
    try:
        with Instance(path) as instance:
            return not Pixels(instance, on_frame=beat).omitted
    except (UnreadablePixelsError, CodecError):
        return False
