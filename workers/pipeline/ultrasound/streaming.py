"""A DICOM loop as video that is ready to be sent."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from workers.codecs.base import CodecError
from workers.codecs.video.errors import VideoError
from workers.codecs.video.rtp import Broadcast
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.models.options import parse_options
from workers.pipeline.ultrasound.method import compress_stream
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Work

_CAUSES = (DicomError, UnreadablePixelsError, CodecError, DeclinedError, VerificationError, VideoError)


class StreamError(Exception):
    """The loop cannot be read, coded or sent. The message says why."""


@contextmanager
def broadcast(path: Path, options: Mapping[str, object]) -> Iterator[Broadcast]:
    """MP4 video goes as it is, unless there are options. All else is coded by `ultrasound-stream` first.

    Raises `OptionError` and `StreamError`, the latter also for a failure to send.
    """
    # The codec is named, since a loop has to become video here even if that saves nothing.
    asked = parse_options({"codec": "h264", **options})
    try:
        with ExitStack() as stack:
            instance = stack.enter_context(Instance(path))
            if options or not _holds_mp4(instance):
                coded = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "loop.dcm"
                compress_stream(Work(instance, asked, coded), only_watched=True)
                instance = stack.enter_context(Instance(coded))
            yield stack.enter_context(closing(Broadcast(Pixels(instance).stream())))
    except _CAUSES as error:
        raise StreamError(str(error)) from error


def _holds_mp4(instance: Instance) -> bool:
    return Pixels(instance).stream().read(8)[4:] == b"ftyp"
