"""Code a loop as H.264 or HEVC in MP4, with a QP offset for each coding unit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import accumulate, count, groupby
from pathlib import Path
from typing import TypeVar

import av
import numpy as np
from av.filter import Graph
from av.video.frame import PictureType
from numpy.typing import NDArray

from workers.codecs.video.errors import VideoError
from workers.codecs.video.planes import Planes
from workers.codecs.video.settings import MAX_QP, Geometry, Settings
from workers.codecs.video.tuning import encoder_options

T = TypeVar("T")

TICKS_PER_SECOND = 90_000
_ENCODERS = {"hevc": ("libx265", "hvc1"), "h264": ("libx264", "avc1")}
_BT601 = {"colorspace": "smpte170m", "color_primaries": "smpte170m", "color_trc": "smpte170m"}


def encode(
    path: Path, pictures: Iterable[Planes], geometry: Geometry, settings: Settings, offsets: NDArray[np.uint8]
) -> None:
    """`offsets` has one value for each square of `settings.unit`. Only a few pictures are held at a time."""
    options = encoder_options(settings, geometry) | _BT601 | {"color_range": "tv"}
    name, tag = _ENCODERS[settings.codec]
    rate = Fraction(geometry.frame_rate).limit_denominator(1001)
    muxing = {"movflags": "+faststart", "video_track_timescale": str(TICKS_PER_SECOND), "fflags": "+bitexact"}
    try:
        with av.open(str(path), "w", format="mp4", container_options=muxing) as container:
            stream = container.add_stream(name, rate, options, width=geometry.columns, height=geometry.rows)
            assert isinstance(stream, av.VideoStream)
            stream.codec_context.pix_fmt, stream.codec_context.codec_tag = "yuv420p", tag
            stream.codec_context.sample_aspect_ratio = Fraction(1)
            graph = _offset_graph(geometry, offsets, settings.unit, rate)
            clock = _Clock(geometry.durations_ms, settings)
            for packet in _packets(stream, _frames(pictures, graph, intra=settings.structure == "intra")):
                container.mux(clock.stamped(packet))
    except av.FFmpegError as error:
        raise VideoError(f"the {settings.codec} encoder failed: {error.strerror}") from error


def _packets(stream: av.VideoStream, frames: Iterator[av.VideoFrame]) -> Iterator[av.Packet[av.VideoStream]]:
    # x265 leaves its caller's x87 registers dirty, which turns later NumPy results into NaN. So it gets a
    # thread of its own, which also lets the next picture be prepared meanwhile.
    with ThreadPoolExecutor(1) as thread:
        frame = next(frames, None)
        while frame is not None:
            coding = thread.submit(stream.encode, frame)
            frame = next(frames, None)
            yield from coding.result()
        yield from thread.submit(stream.encode, None).result()


def _frames(pictures: Iterable[Planes], graph: Graph, *, intra: bool) -> Iterator[av.VideoFrame]:
    for index, planes in enumerate(pictures):
        packed = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, planes.y.shape[1])
        frame = av.VideoFrame.from_ndarray(packed, format="yuv420p")
        frame.pts = index
        graph.vpush(frame)
        frame = graph.vpull()
        # A key interval of 1 would do too, but x265 then leaves the Main profile that DICOM requires.
        frame.pict_type = PictureType.I if intra else PictureType.NONE
        yield frame


def _offset_graph(geometry: Geometry, offsets: NDArray[np.uint8], unit: int, rate: Fraction) -> Graph:
    """Filters that tag each frame with the offsets, as one rectangle for each run of equal ones."""
    graph = Graph()
    graph.threads = 1
    nodes = [
        graph.add_buffer(width=geometry.columns, height=geometry.rows, format="yuv420p", time_base=1 / rate)
    ]
    for row, height, line in _runs(map(tuple, offsets.tolist())):
        for column, width, offset in _runs(line):
            if offset:
                box = f"x={column * unit}:y={row * unit}:w={width * unit}:h={height * unit}"
                nodes.append(graph.add("addroi", f"{box}:qoffset={offset}/{MAX_QP}"))
    graph.link_nodes(*nodes, graph.add("buffersink")).configure()
    return graph


def _runs(values: Iterable[T]) -> Iterator[tuple[int, int, T]]:
    """Start, length and value of each run of equal values."""
    start = 0
    for value, run in groupby(values):
        length = len(list(run))
        yield start, length, value
        start += length


class _Clock:
    """The encoder counts frames; the file gets the loop's own times, however uneven."""

    def __init__(self, durations_ms: tuple[float, ...], settings: Settings) -> None:
        # Decoding times are counted here, since x265 gives garbage for a loop shorter than its delay.
        self._decoded = count(-2 if settings.has_b_frames else 0)
        self._starts = [round(ms * TICKS_PER_SECOND / 1000) for ms in accumulate(durations_ms, initial=0.0)]

    def stamped(self, packet: av.Packet[av.VideoStream]) -> av.Packet[av.VideoStream]:
        shown, decoded = packet.pts or 0, next(self._decoded)
        packet.time_base = Fraction(1, TICKS_PER_SECOND)
        packet.pts, packet.dts = self._at(shown), self._at(decoded)
        packet.duration = self._at(shown + 1) - self._at(shown)
        return packet

    def _at(self, index: int) -> int:
        return self._starts[index] if index >= 0 else index * self._starts[1]
