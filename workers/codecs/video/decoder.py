"""Read MPEG-2, H.264 and HEVC from the containers of PS3.5 8.2.5 to 8.2.11, or as bare streams."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import Interpolation, VideoReformatter

from workers.codecs.base import Frame
from workers.codecs.video.container import open_container
from workers.codecs.video.errors import VideoError
from workers.codecs.video.planes import Planes

# The bytes come from outside. A playlist among them must not make FFmpeg open other files or hosts.
_ONLY_DICOM_VIDEO = {"format_whitelist": "mov,mpegts,mpeg,mpegvideo,h264,hevc", "protocol_whitelist": "none"}
_CODECS = ("mpeg2video", "mpeg1video", "h264", "hevc")
_LARGEST_PICTURE = 4096 * 2304
# Without these flags swscale's quick path shows grey levels up to two steps too dark.
_EXACT = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


@dataclass(frozen=True)
class Contents:
    frames: int
    rows: int
    columns: int
    bits: int
    pixel_shape: Fraction
    """A pixel's width over its height."""
    rotation_degrees: int
    other_tracks: tuple[str, ...]
    """The kind of each, as FFmpeg names it: audio, video, subtitle, data."""


def decode(stream: BinaryIO, bits: int = 8) -> Iterator[Frame]:
    """RGB frames of that depth, (rows, columns, 3), by the matrix and range that the stream signals."""
    reformatter = VideoReformatter()
    for frame in _frames(stream):
        layout = "rgb24" if bits == 8 else f"gbrp{bits}le"
        rgb = reformatter.reformat(frame, format=layout, interpolation=_EXACT, threads=1)
        yield np.ascontiguousarray(rgb.to_ndarray(), np.uint8 if bits == 8 else np.uint16)


def decode_planes(stream: BinaryIO) -> Iterator[Planes]:
    """The planes of an 8-bit 4:2:0 stream, as they were coded."""
    return map(planes_of, _frames(stream))


def planes_of(frame: av.VideoFrame) -> Planes:
    if frame.format.name != "yuv420p":
        raise VideoError(f"the video is {frame.format.name}, not 8-bit limited-range 4:2:0")
    packed = np.asarray(frame.to_ndarray(), np.uint8)
    cb, cr = packed[frame.height :].reshape(2, frame.height // 2, frame.width // 2)
    return Planes(packed[: frame.height], cb, cr)


def contents(stream: BinaryIO, expected_frames: int, on_frame: Callable[[], None]) -> Contents:
    """Frames are counted by their packets, and by decoding them if that is not the number expected."""
    with _opened(stream) as (container, video):
        packets: Counter[int] = Counter()
        for packet in container.demux():
            on_frame()
            packets[packet.stream.index] += packet.size > 0 and not packet.is_discard
        others = [each.type for each in container.streams if each is not video and packets[each.index]]
        count, shape = packets[video.index], video.sample_aspect_ratio or Fraction(1)
    with closing(_frames(stream)) as frames:
        first = next(frames, None)
        if first is None:
            raise VideoError("the video holds no frame")
        if count != expected_frames:
            count = 1
            for _ in frames:
                on_frame()
                count += 1
    bits = max(8, first.format.components[0].bits)
    return Contents(count, first.height, first.width, bits, Fraction(shape), first.rotation, tuple(others))


def _frames(stream: BinaryIO) -> Generator[av.VideoFrame, None, None]:
    with _opened(stream) as (container, video):
        for frame in container.decode(video):
            if frame.is_corrupt:
                raise VideoError("the video is damaged")
            yield frame


@contextmanager
def _opened(stream: BinaryIO) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    stream.seek(0)
    try:
        with open_container(stream, _ONLY_DICOM_VIDEO) as container:
            videos = (each for each in container.streams.video if each.codec_context is not None)
            video = next((each for each in videos if each.codec_context.name in _CODECS), None)
            if video is None:
                raise VideoError("the pixel data holds no MPEG-2, H.264 or HEVC video")
            video.codec_context.thread_count = 1
            video.codec_context.options = {"err_detect": "explode", "max_pixels": str(_LARGEST_PICTURE)}
            yield container, video
    except av.FFmpegError as error:
        raise VideoError(f"the video cannot be decoded: {error.strerror}") from error
