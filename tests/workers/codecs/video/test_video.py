import io

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.ultrasound.ultrasound_loss import Stream
from benchmarks.ultrasound.ultrasound_measures import Clip
from tests.support.inputs.ultrasound_loops import probe, psnr
from tests.support.inputs.ultrasound_phantom import carotid, echo
from tests.support.peers import installed
from workers.codecs.video import decode
from workers.codecs.video.decoder import decode_planes
from workers.codecs.video.encoder import encode
from workers.codecs.video.errors import VideoError
from workers.codecs.video.levels import level_for
from workers.codecs.video.planes import full_range, to_planes
from workers.codecs.video.settings import Geometry, Settings, first_qp
from workers.codecs.video.tuning import SLICE_BYTES
from workers.imaging.ultrasound.texture import speckle
from workers.pipeline.ultrasound.loop import Loop

LOOP = np.ascontiguousarray(echo(7).frames[:, 64:160, 192:320])
CODECS = ["hevc", "h264"]


def coded(path, frames, durations=None, offsets=None, **asked):
    wanted = Settings(**{"preset": "fast"} | asked)
    geometry = Geometry(*frames.shape[1:3], durations or (40.0,) * len(frames))
    if offsets is None:
        offsets = np.zeros([-(-side // wanted.unit) for side in frames.shape[1:3]], np.uint8)
    encode(path, map(to_planes, frames), geometry, wanted, offsets)
    return path


def decoded(path):
    return np.stack(list(decode(io.BytesIO(path.read_bytes()))))


@pytest.mark.parametrize(
    ("rgb", "ybr"),
    [((0, 0, 0), (16, 128, 128)), ((255, 255, 255), (235, 128, 128)), ((255, 0, 0), (81, 90, 240))],
)
def test_colours_become_limited_range_bt601(rgb, ybr):
    planes = to_planes(np.full((2, 2, 3), rgb, np.uint8))
    assert [plane[0, 0] for plane in planes] == pytest.approx(ybr, abs=1)


def test_grey_levels_survive_the_limited_range_within_one_step():
    ramp = np.tile(np.arange(256, dtype=np.uint8), (2, 1))
    assert np.abs(full_range(to_planes(ramp).y).astype(int) - ramp).max() <= 1


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("structure", ["auto", "intra"])
def test_offsets_coarsen_the_units_that_they_name(codec, structure, tmp_path):
    random = np.random.default_rng(0)
    frames = (
        np.stack([120 + 20 * speckle(random, (128, 128), 0.8) for _ in range(4)]).clip(0, 255).astype("u1")
    )
    across = 128 // Settings(codec, structure=structure).unit
    offsets = np.kron([[0, 12], [0, 0]], np.ones((across // 2,) * 2)).astype(np.uint8)
    shown = decoded(coded(tmp_path / "v.mp4", frames, offsets=offsets, codec=codec, structure=structure))
    quarters = [np.s_[:, y : y + 64, x : x + 64] for y in (0, 64) for x in (0, 64)]
    first, coarse, *others = (psnr(frames[part], shown[part]) for part in quarters)
    assert coarse < first - 5
    assert others == pytest.approx([first, first], abs=1)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize(
    ("structure", "types"),
    [("intra", "IIIIIII"), ("ippp", "IPPPPPP"), ("ibp", "IBPBPBP"), ("ibbp", "IBBPBBP")],
)
def test_the_frame_structure_is_the_one_asked_for(codec, structure, types, tmp_path):
    seen = probe(coded(tmp_path / "v.mp4", LOOP, codec=codec, structure=structure))
    assert "".join(frame["pict_type"] for frame in seen["frames"]) == types
    assert seen["streams"][0]["profile"] == {"hevc": "Main", "h264": "High"}[codec]


@settings(max_examples=25)
@given(
    st.sampled_from(CODECS),
    st.tuples(st.integers(32, 70), st.integers(32, 70)),
    st.lists(st.sampled_from([10.0, 33.3, 2000.0]), min_size=2, max_size=9),
    st.sampled_from([0, 22, 51]),
)
def test_any_size_timing_and_qp_gives_every_frame_at_its_time(tmp_path_factory, codec, half, durations, qp):
    frames = np.zeros((len(durations), 2 * half[0], 2 * half[1]), np.uint8)
    path = coded(tmp_path_factory.mktemp("v") / "v.mp4", frames, tuple(durations), codec=codec, qp=qp)
    assert decoded(path).shape[:3] == frames.shape
    with av.open(path) as container:
        times = [1000 * frame.time for frame in container.decode(video=0)]
    assert times == pytest.approx(np.cumsum([0, *durations[:-1]]), abs=0.1)


def test_encoding_leaves_the_callers_arithmetic_sound(tmp_path):
    coded(tmp_path / "v.mp4", LOOP)
    assert np.longdouble(2) * np.longdouble(3) == 6
    assert np.linalg.eigh([[2.0, 1.0], [1.0, 2.0]])[0] == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("v.ts", "-c:v libx264 -pix_fmt yuv420p"),
        ("v.ts", "-c:v libx265 -pix_fmt yuv420p"),
        ("v.mp4", "-c:v libx265 -pix_fmt yuv420p10le"),
        ("v.mp4", "-c:v libx264 -pix_fmt yuvj420p"),
        ("v.mp4", "-vf scale=out_color_matrix=bt709 -colorspace bt709 -c:v libx264 -pix_fmt yuv420p"),
    ],
)
def test_video_from_other_systems_decodes_to_its_colours(name, arguments, tmp_path):
    (tmp_path / "raw").write_bytes(LOOP.tobytes())
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "128x96", "-i", tmp_path / "raw"]
    installed.run("ffmpeg", *source, *arguments.split(), "-crf", 8, "-preset", "veryfast", tmp_path / name)
    shown = decoded(tmp_path / name)
    flow = np.s_[:, 52:64, 94:106]
    assert psnr(LOOP, shown) > 36
    assert np.abs(shown[flow].mean((1, 2)) - LOOP[flow].mean((1, 2))).max() < 4


def test_what_is_not_whole_video_is_refused(tmp_path):
    whole = coded(tmp_path / "v.mp4", LOOP).read_bytes()
    playlist = f"ffconcat version 1.0\nfile {tmp_path / 'v.mp4'}\n".encode()
    for data in (b"", bytes(500), whole[:300], whole[:-200], playlist):
        with pytest.raises(VideoError):
            list(decode_planes(io.BytesIO(data)))


def test_the_syntax_follows_the_level_that_the_loop_needs():
    assert level_for("h264", Geometry(1080, 1920, (40.0,))).syntax.endswith(".102")
    assert level_for("h264", Geometry(1080, 1920, (20.0,))).syntax.endswith(".104")
    with pytest.raises(VideoError, match="beyond the h264 levels"):
        level_for("h264", Geometry(2160, 3840, (40.0,)))


@pytest.mark.parametrize(("kbps", "qp"), [(64, 40), (128, 30), (256, 30), (400, 20), (512, 20), (600, 10)])
def test_the_first_qp_is_that_of_the_papers_table_for_qcif(kbps, qp):
    assert first_qp(kbps, Geometry(144, 176, (40.0,))) == qp


@pytest.mark.parametrize("codec", CODECS)
def test_at_a_target_rate_the_first_frame_follows_the_first_qp(codec, tmp_path):
    # 46 and 47 kbit/s lie either side of 0.15 bits a pixel.
    low, high = (
        decoded(coded(tmp_path / "v.mp4", LOOP, codec=codec, bitrate_kbps=rate)) for rate in (46, 47)
    )
    assert psnr(LOOP[:1], high[:1]) > psnr(LOOP[:1], low[:1]) + 4


def test_a_resilient_stream_has_small_slices_no_delay_and_heals_without_a_key_frame(tmp_path):
    frames = carotid(50, 96, 128).frames
    clip = Clip("", Loop(list(frames), (96, 128), (40.0,) * 50))
    stream = Stream.of(clip, qp=14, roi="none", preset="fast")
    assert [time for time, _ in stream.frames] == sorted(time for time, _ in stream.frames)
    units = [unit for _, slices in stream.frames for unit in slices]
    assert max(map(len, units)) <= SLICE_BYTES
    assert not any(unit[0] & 0x1F == 5 for _, slices in stream.frames[1:] for unit in slices)  # IDR
    whole = stream.received(0, 0)
    stream.frames[3][1].pop()
    damaged = stream.received(0, 0)
    assert not np.array_equal(whole[4], damaged[4])
    assert np.array_equal(whole[-1], damaged[-1])
