import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs.ultrasound_loops import compress, probe, video_of, write_loop
from tests.support.inputs.ultrasound_phantom import echo
from workers.dicom.instance import Instance
from workers.dicom.output.labels import Changes
from workers.dicom.output.writing import write_instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.ultrasound.attributes import timing

FRAMES = echo(4).grey[:, 64:128, 224:288]
TIME, VECTOR = 0x00181063, 0x00181065
UNEVEN = [0, 20, 75, 300]


def stated_times(loop):
    """In milliseconds, by the formulas of PS3.3 C.7.6.5.1."""
    if loop.FrameIncrementPointer == VECTOR:
        return np.cumsum([0, *loop.FrameTimeVector[1:]])
    assert loop.FrameIncrementPointer == TIME
    return float(loop.FrameTime) * np.arange(loop.NumberOfFrames)


@pytest.mark.parametrize(
    ("pointer", "time", "others", "steps", "recorded"),
    [
        (TIME, 40, {"FrameTimeVector": [0, 1, 1, 1]}, [40] * 3, None),
        (VECTOR, 40, {"FrameTimeVector": UNEVEN}, UNEVEN[1:], None),
        (VECTOR, None, {"FrameTimeVector": [33, *UNEVEN[1:]]}, UNEVEN[1:], None),
        (TIME, 40, {"CineRate": 10, "RecommendedDisplayFrameRate": 5}, [40] * 3, None),
        (None, 40, {}, [40] * 3, "set to FrameTime"),
        (VECTOR, 40, {}, [40] * 3, "set to FrameTime"),
        (TIME, 0, {"FrameTimeVector": UNEVEN}, UNEVEN[1:], "set to FrameTimeVector"),
        (VECTOR, None, {"FrameTimeVector": UNEVEN[1:]}, UNEVEN[1:], "from FrameTimeVector"),
        (VECTOR, None, {"FrameTimeVector": [0, 50]}, [50] * 3, "from FrameTimeVector"),
        (TIME, 0, {"CineRate": 10}, [100] * 3, "from CineRate"),
        (None, None, {}, [1000 / 30] * 3, "30 frames a second assumed"),
        (VECTOR, -1, {"FrameTimeVector": [0] * 4}, [1000 / 30] * 3, "30 frames a second assumed"),
    ],
)
def test_the_video_and_its_attributes_give_the_same_times(pointer, time, others, steps, recorded, tmp_path):
    source = write_loop(tmp_path / "in.dcm", FRAMES, FrameIncrementPointer=pointer, FrameTime=time, **others)
    report, result = compress(source, tmp_path)
    loop, wanted = pydicom.dcmread(result), pytest.approx(np.cumsum([0, *steps]), abs=0.02)
    assert [1000 * float(frame["pts_time"]) for frame in probe(video_of(result))["frames"]] == wanted
    assert stated_times(loop) == wanted
    assert recorded in loop.DerivationDescription if recorded else "rame" not in loop.DerivationDescription
    assert ("no frame time" in (report.reason or "")) == ("assumed" in loop.DerivationDescription)


def test_video_whose_times_only_its_container_has_is_not_given_an_assumed_rate(tmp_path):
    _, result = compress(write_loop(tmp_path / "in.dcm", FRAMES, FrameTime=100), tmp_path, qp=5)
    loop = pydicom.dcmread(result)
    del loop.FrameTime
    loop.save_as(result)
    report, _ = compress(result, tmp_path, codec="h264")
    assert report.fidelity == "lossless"
    assert "only its own video states its frame times" in report.reason


NUMBERS = st.sampled_from([-5, 0, 0.01, 16.7, 40, 1e5, 1e300])


@settings(max_examples=150)
@given(
    st.sampled_from([None, 0, TIME, VECTOR, 0x00180040]),
    st.none() | NUMBERS,
    st.none() | st.lists(NUMBERS, max_size=6),
    st.sampled_from([None, -1, 0, 25]),
)
def test_any_timing_is_declined_or_labelled_as_it_plays(tmp_path_factory, pointer, time, vector, rate):
    folder = tmp_path_factory.mktemp("timing")
    stated = {
        "FrameIncrementPointer": pointer,
        "FrameTime": time,
        "FrameTimeVector": vector,
        "CineRate": rate,
    }
    with Instance(write_loop(folder / "in.dcm", FRAMES, **stated)) as source:
        pixels, changes = Pixels(source), Changes()
        if timing.unplayable(pixels):
            assert {0.01, 1e5, 1e300} & {time, *(vector or [])}
            return
        timing.describe(changes, pixels)
        write_instance(folder / "out.dcm", source, source.syntax, changes)
        starts = np.cumsum([0, *timing.durations_ms(pixels)[:-1]])
    loop = pydicom.dcmread(folder / "out.dcm")
    assert stated_times(loop) == pytest.approx(starts, abs=0.31)
    assert time is None or time <= 0 or loop.FrameTime == time
