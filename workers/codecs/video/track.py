"""The video track of an MP4 file, as samples with their times. It is checked whole when it is opened."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO
from typing import BinaryIO, NamedTuple

import av
from av.container import InputContainer

from workers.codecs.video.boxes import require_sound_tables
from workers.codecs.video.container import open_container
from workers.codecs.video.errors import VideoError

LONGEST_PAUSE_SECONDS = 600
"""We code frames of up to a minute, and reordering adds up a few. A longer pause is a damaged time."""

# With no decoder allowed, opening decodes no frame, whose size the file would dictate.
_MP4_ONLY = {"format_whitelist": "mov", "protocol_whitelist": "none", "codec_whitelist": "none"}


class Sample(NamedTuple):
    """One coded frame. Times are in the track's ticks."""

    data: bytes
    is_keyframe: bool
    pts: int
    dts: int
    duration: int


class Track:
    """Can be read any number of times. Close it after use."""

    def __init__(self, mp4: BinaryIO) -> None:
        require_sound_tables(mp4)
        self._mp4 = mp4
        with ExitStack() as self._files:
            _, self.stream = self._files.enter_context(self._opened())
            context = self.stream.codec_context
            self.codec, self.tick = context.name, self.stream.time_base or Fraction(1)
            self.configuration = Configuration.read(self.codec, context.extradata or b"")
            if context.width <= 0 or context.height <= 0:
                raise VideoError("the video is damaged: it states no picture size")
            self.period = self._checked_period()
            """The ticks after which the track can start again, with no time going backwards."""
            self._files = self._files.pop_all()

    def close(self) -> None:
        self._files.close()

    def __iter__(self) -> Iterator[Sample]:
        # Opened anew, since seeking needs a key frame and sound times.
        with self._opened() as (container, video), _read_errors():
            for packet in container.demux(video):
                if packet.is_corrupt:
                    raise VideoError("the video is damaged: a frame is cut short")
                if packet.dts is not None and packet.pts is not None:
                    yield Sample(
                        bytes(packet), packet.is_keyframe, packet.pts, packet.dts, packet.duration or 1
                    )

    @contextmanager
    def _opened(self) -> Iterator[tuple[InputContainer, av.VideoStream]]:
        self._mp4.seek(0)
        with _read_errors():
            container = open_container(self._mp4, _MP4_ONLY)
        with container:
            video = next(iter(container.streams.video), None)
            if video is None or not video.codec_context or video.codec_context.name not in ("h264", "hevc"):
                raise VideoError("the pixel data holds no H.264 or HEVC video")
            yield container, video

    def _checked_period(self) -> int:
        decoded: list[int] = []
        shown: list[tuple[int, int]] = []
        for sample in self:
            if not any(list(self.configuration.units(sample.data))):
                raise VideoError("the video is damaged: a frame is empty")
            self._require_pause(sample.duration, sample.pts - sample.dts + 1)
            self._require_pause(*(sample.dts - earlier for earlier in decoded[-1:]))
            decoded.append(sample.dts)
            shown.append((sample.pts, sample.pts + sample.duration))
        if not decoded:
            raise VideoError("the video has no frames")
        decoding = decoded[-1] - decoded[0]
        period = max(max(end for _, end in shown) - min(shown)[0], decoding + 1)
        self._require_pause(period - decoding)
        return period

    def _require_pause(self, *ticks: int) -> None:
        if not all(0 < each * self.tick <= LONGEST_PAUSE_SECONDS for each in ticks):
            raise VideoError("the video is damaged: its frame times go backwards, or are minutes apart")


@contextmanager
def _read_errors() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise VideoError(f"the video cannot be read: {error.strerror}") from error


@dataclass(frozen=True)
class Configuration:
    length_bytes: int
    parameter_sets: tuple[bytes, ...]

    @classmethod
    def read(cls, codec: str, record: bytes) -> "Configuration":
        """From an avcC or hvcC record."""
        reader = BytesIO(record)
        header = _take(reader, 5 if codec == "h264" else 22)
        if header[0] != 1:
            raise VideoError("the video's decoder configuration is not of version 1")
        sets: list[bytes] = []
        if codec == "h264":
            for count_bits in (0x1F, 0xFF):
                sets += [_take(reader, _number(reader, 2)) for _ in range(_number(reader, 1) & count_bits)]
        else:
            for _ in range(_number(reader, 1)):
                _take(reader, 1)
                sets += [_take(reader, _number(reader, 2)) for _ in range(_number(reader, 2))]
        length_bytes = (header[-1] & 3) + 1
        if any(len(unit) >> 8 * length_bytes for unit in sets):
            raise VideoError("the video is damaged: a parameter set is too long for its length field")
        return cls(length_bytes, tuple(filter(None, sets)))

    def units(self, sample: bytes) -> Iterator[bytes]:
        reader = BytesIO(sample)
        while reader.tell() < len(sample):
            yield _take(reader, _number(reader, self.length_bytes))

    def sample(self, units: Iterable[bytes]) -> bytes:
        return b"".join(len(unit).to_bytes(self.length_bytes) + unit for unit in units)


def _take(reader: BytesIO, count: int) -> bytes:
    data = reader.read(count)
    if len(data) < count:
        raise VideoError("the video is damaged: a NAL unit or its configuration is cut short")
    return data


def _number(reader: BytesIO, size: int) -> int:
    return int.from_bytes(_take(reader, size))
