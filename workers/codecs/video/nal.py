"""The NAL units in MP4 samples and decoder configuration records (ISO/IEC 14496-15)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import BytesIO

from workers.codecs.video.errors import VideoError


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
