"""A stream keeps to the level that it declares, as FFmpeg reads its headers."""

import re

import numpy as np
import pydicom
import pytest

from tests.support.inputs.instances import picture
from tests.support.inputs.ultrasound_loops import compress, write_loop
from tests.support.peers import installed
from workers.codecs.video import levels, tuning
from workers.codecs.video.encoder import encode
from workers.codecs.video.errors import VideoError
from workers.codecs.video.planes import to_planes
from workers.codecs.video.settings import Geometry, Settings


def coded(path, geometry, settings):
    offsets = np.zeros([-(-side // settings.unit) for side in (geometry.rows, geometry.columns)], np.uint8)
    blank = to_planes(np.zeros((geometry.rows, geometry.columns), np.uint8))
    encode(path, [blank] * len(geometry.durations_ms), geometry, settings, offsets)
    trace = installed.run("ffmpeg", "-i", path, "-c", "copy", "-bsf:v", "trace_headers", "-f", "null", "-")
    return {name: int(value) for name, value in re.findall(r"(\w+)(?:\[0\])? +[01]+ = (\d+)", trace.stderr)}


@pytest.mark.parametrize(
    ("rows", "columns", "frame_ms", "preset", "level", "references"),
    [(1080, 1920, 40, "default", 41, 4), (768, 1024, 40, "slow", 41, 10), (1080, 1920, 20, "slow", 42, 4)],
)
def test_h264_has_no_more_reference_frames_than_its_level_holds(
    rows, columns, frame_ms, preset, level, references, tmp_path
):
    geometry, path = Geometry(rows, columns, (frame_ms,) * 2), tmp_path / "video.mp4"
    stated = coded(path, geometry, Settings("h264", preset=preset))

    assert (stated["level_idc"], stated["max_num_ref_frames"]) == (level, references)
    assert stated["max_dec_frame_buffering"] <= references
    with path.open("rb") as video:
        levels.require_level(video, levels.level_for("h264", geometry), geometry)


@pytest.mark.parametrize(
    ("codec", "field"), [("h264", "max_num_ref_frames"), ("hevc", "sps_max_dec_pic_buffering_minus1")]
)
def test_a_stream_beyond_its_level_is_found_from_its_own_headers(codec, field, tmp_path, monkeypatch):
    geometry, path = Geometry(66, 70, (40,) * 2), tmp_path / "video.mp4"
    pictures = coded(path, geometry, Settings(codec))[field] + (codec == "hevc")
    monkeypatch.setattr(levels.Level, "most_pictures", lambda *_: pictures - 1)
    with path.open("rb") as video, pytest.raises(VideoError, match=f"needs {pictures} reference pictures"):
        levels.require_level(video, levels.level_for(codec, geometry), geometry)


def test_the_fastest_part_of_an_uneven_loop_decides_its_level():
    assert levels.level_for("h264", Geometry(1080, 1920, (20, 100, 100))).name == "4.2"


def test_other_pixels_get_another_uid_and_a_retry_keeps_its_own(tmp_path, monkeypatch):
    source = write_loop(tmp_path / "in.dcm", picture(4, bits=8))

    def uid():
        return pydicom.dcmread(compress(source, tmp_path, "ultrasound-h264")[1]).SOPInstanceUID

    first = uid()
    assert uid() == first
    monkeypatch.setitem(tuning._X264, "no-deblock", 1)  # as another version of the encoder might decide
    assert uid() != first
