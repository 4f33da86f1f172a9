import io
from contextlib import closing

import numpy as np
import pytest

from tests.support.inputs.instances import picture
from tests.support.peers import installed
from workers.codecs.video.encoder import encode
from workers.codecs.video.errors import VideoError
from workers.codecs.video.planes import to_planes
from workers.codecs.video.settings import Geometry, Settings
from workers.codecs.video.track import Configuration, Track


def coded(folder, durations=(40.0,) * 4):
    pictures = map(to_planes, picture(len(durations), bits=8))
    encode(folder / "v.mp4", pictures, Geometry(64, 64, durations), Settings("h264"), np.zeros((4, 4), "u1"))
    return (folder / "v.mp4").read_bytes()


@pytest.mark.parametrize(
    ("box", "offset", "value", "why"),
    [
        (b"stsz", 12, 0x7FFF_FFFF, "stsz table is larger"),
        (b"stsz", 16, 0x3FFF_FFFF, "stsz table is larger"),
        (b"stts", 12, 0x0FFF_FFFF, "stts table is larger"),
        (b"stsd", 12, 0x7FFF_FFFF, "boxes are damaged"),
        (b"mdhd", 16, 1, "minutes apart"),  # ticks a second
        (b"avcC", 4, 0, "version 1"),
        (b"mdat", 4, 0x00FF_FFFF, "NAL unit"),
    ],
)
def test_a_damaged_track_is_refused_when_it_is_opened(box, offset, value, why, tmp_path):
    data = bytearray(coded(tmp_path))
    at = data.index(box) + offset
    data[at : at + 4] = value.to_bytes(4)
    with pytest.raises(VideoError, match=why):
        Track(io.BytesIO(data))


def test_a_track_that_is_cut_short_anywhere_is_refused(tmp_path):
    data = coded(tmp_path)
    for length in range(len(data)):
        with pytest.raises(VideoError):
            Track(io.BytesIO(data[:length]))


@pytest.mark.parametrize("durations", [(40.0,) * 5, (500.0, 20.0, 20.0, 20.0, 20.0), (60_000.0,) * 5])
def test_a_track_repeats_without_its_times_going_backwards(durations, tmp_path):
    with closing(Track(io.BytesIO(coded(tmp_path, durations) + b"\0"))) as track:
        decoded = [sample.dts + turn * track.period for turn in range(2) for sample in track]
        assert len(decoded) == 10
        assert min(np.diff(decoded)) > 0
        assert len(set(durations)) > 1 or 1000 * track.period * track.tick == sum(durations)


@pytest.mark.parametrize(
    "arguments",
    [
        "-c:v libx264",
        "-c:v libx265",
        "-c:v libx264 -movflags frag_keyframe+empty_moov",
        "-c:v libx264 -movflags negative_cts_offsets",
        "-f lavfi -i sine=d=0.4 -c:v libx264 -c:a aac",
        "-f lavfi -i sine=d=0.4 -c:v libx264 -c:a pcm_s16le -f mov",
    ],
)
def test_a_track_from_another_system_gives_every_frame(arguments, tmp_path):
    source = "-f lavfi -i testsrc=d=0.4:s=64x64:r=25"
    installed.run("ffmpeg", *f"{source} {arguments} -pix_fmt yuv420p".split(), tmp_path / "v.mp4")
    with (tmp_path / "v.mp4").open("rb") as file, closing(Track(file)) as track:
        assert len(list(track)) == 10
        assert float(track.period * track.tick) == pytest.approx(0.4)


def test_a_parameter_set_that_its_length_field_cannot_count_is_refused():
    record = bytes([1, 100, 0, 41, 0xFC, 0xE1]) + (256).to_bytes(2) + bytes(256) + b"\0"
    with pytest.raises(VideoError, match="too long"):
        Configuration.read("h264", record)
