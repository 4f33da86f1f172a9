"""Read H.264 and HEVC from MP4 or MPEG-TS, the two containers of PS3.5 8.2.7 to 8.2.11."""

from collections.abc import Iterator
from typing import BinaryIO

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from workers.codecs.video.container import open_container
from workers.codecs.video.errors import VideoError
from workers.codecs.video.planes import Picture, Planes

# The bytes come from outside. A playlist among them must not make FFmpeg open other files or hosts.
_ONLY_DICOM_VIDEO = {"format_whitelist": "mov,mpegts,h264,hevc", "protocol_whitelist": "none"}
_LARGEST_PICTURE = 4096 * 2304
# Without these flags swscale's quick path shows grey levels up to two steps too dark.
_EXACT = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


def decode(stream: BinaryIO) -> Iterator[Picture]:
    """RGB frames, (rows, columns, 3), by the matrix and range that the stream signals."""
    reformatter = VideoReformatter()
    for frame in _frames(stream):
        rgb = reformatter.reformat(frame, format="rgb24", interpolation=_EXACT, threads=1)
        yield np.ascontiguousarray(rgb.to_ndarray(), np.uint8)


def decode_planes(stream: BinaryIO) -> Iterator[Planes]:
    """The planes of an 8-bit 4:2:0 stream, as they were coded."""
    return map(planes_of, _frames(stream))


def planes_of(frame: av.VideoFrame) -> Planes:
    if frame.format.name != "yuv420p":
        raise VideoError(f"the video is {frame.format.name}, not 8-bit limited-range 4:2:0")
    packed = np.asarray(frame.to_ndarray(), np.uint8)
    cb, cr = packed[frame.height :].reshape(2, frame.height // 2, frame.width // 2)
    return Planes(packed[: frame.height], cb, cr)


def _frames(stream: BinaryIO) -> Iterator[av.VideoFrame]:
    try:
        with open_container(stream, _ONLY_DICOM_VIDEO) as container:
            video = next(iter(container.streams.video), None)
            if (
                video is None
                or video.codec_context is None
                or video.codec_context.name not in ("h264", "hevc")
            ):
                raise VideoError("the pixel data holds no H.264 or HEVC video")
            video.codec_context.thread_count = 1
            video.codec_context.options = {"err_detect": "explode", "max_pixels": str(_LARGEST_PICTURE)}
            for frame in container.decode(video):
                if frame.is_corrupt:
                    raise VideoError("the video is damaged")
                yield frame
    except av.FFmpegError as error:
        raise VideoError(f"the video cannot be decoded: {error.strerror}") from error
