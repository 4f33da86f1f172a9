"""Planes coded together as a lossless HEVC or H.264 byte stream."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import av
import numpy as np

from workers.codecs.base import CodecError, Frame

_SMALLEST_SIDE = 64  # x265 wants one whole coding tree unit
_X265 = "lossless=1:log-level=none:info=0:pools=none:frame-threads=1:wpp=0:bframes=0:rc-lookahead=0:ref=2"
_X264 = "qp=0:threads=1:sliced-threads=0:bframes=0:rc-lookahead=0:ref=2"


def encode(
    codec: str, pictures: Iterable[Frame], shape: tuple[int, ...], depth: int, *, inter: bool
) -> bytes:
    # x265 leaves its caller's x87 registers dirty, which turns later NumPy results into NaN.
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(_encode, codec, pictures, shape, depth, inter).result()
        except av.FFmpegError as error:
            raise CodecError(f"the {codec} encoder failed: {error.strerror}") from error


def _encode(codec: str, pictures: Iterable[Frame], shape: tuple[int, ...], depth: int, inter: bool) -> bytes:
    library, name, parameters = ("libx265", "x265", _X265) if codec == "hevc" else ("libx264", "x264", _X264)
    context = av.CodecContext.create(library, "w")
    assert isinstance(context, av.VideoCodecContext)
    context.height, context.width = _padded_size(shape)
    context.pix_fmt = layout = ("gray" if len(shape) == 2 else "yuv444p") + (f"{depth}le" * (depth > 8))
    context.time_base = Fraction(1, 25)
    context.options = {
        "preset": "medium",
        f"{name}-params": f"{parameters}:scenecut=0:keyint={1000 if inter else 1}",
    }
    parts: list[bytes] = []
    for index, picture in enumerate(pictures):
        frame = av.VideoFrame(context.width, context.height, layout)
        frame.pts = index
        padding = ((0, context.height - shape[0]), (0, context.width - shape[1]))
        for plane, component in zip(frame.planes, _components(picture, depth), strict=True):
            _samples(plane, depth)[:] = np.pad(component, padding, mode="edge")
        parts += map(bytes, context.encode(frame))
    return b"".join([*parts, *map(bytes, context.encode(None))])


def decode(codec: str, data: bytes, shape: tuple[int, ...], depth: int) -> Iterator[Frame]:
    context = av.CodecContext.create(codec, "r")
    assert isinstance(context, av.VideoCodecContext)
    rows, columns = _padded_size(shape)
    context.thread_count = 1
    context.options = {"err_detect": "explode", "max_pixels": str((rows + 128) * (columns + 128))}
    try:
        for packet in [*context.parse(data), *context.parse(None), None]:
            for frame in context.decode(packet):
                yield _picture(frame, shape, depth)
    except av.FFmpegError as error:
        raise CodecError(f"an archive group's video cannot be decoded: {error.strerror}") from error


def _padded_size(shape: tuple[int, ...]) -> tuple[int, int]:
    rows, columns = (max(_SMALLEST_SIDE, side + -side % 8) for side in shape[:2])
    return rows, columns


def _samples(plane: av.video.plane.VideoPlane, depth: int) -> Frame:
    rows = np.frombuffer(memoryview(plane), "u1" if depth == 8 else "<u2").reshape(plane.height, -1)
    return rows[:, : plane.width]


def _components(picture: Frame, depth: int) -> list[Frame]:
    """Colour goes as its second sample and the others' differences from that, which are mostly flat."""
    if picture.ndim == 2:
        return [picture]
    second = picture[..., 1]
    differences = (picture[..., n] - second + (1 << depth - 1) for n in (0, 2))
    return [second, *(difference & (1 << depth) - 1 for difference in differences)]


def _picture(frame: av.VideoFrame, shape: tuple[int, ...], depth: int) -> Frame:
    wanted = 1 if len(shape) == 2 else 3
    sizes = [(plane.height, plane.width) for plane in frame.planes[:wanted]]
    if sizes != [_padded_size(shape)] * wanted or frame.format.components[0].bits != depth:
        raise CodecError("an archive group's video has another size or depth than the header says")
    second, *differences = (_samples(plane, depth)[: shape[0], : shape[1]] for plane in frame.planes[:wanted])
    if not differences:
        return second
    first, third = ((difference + second + (1 << depth - 1)) & (1 << depth) - 1 for difference in differences)
    return np.stack([first, second, third], axis=-1)
