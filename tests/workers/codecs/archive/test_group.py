import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.archive_format.container import read_group
from tests.support.inputs.instances import picture
from workers.codecs.archive import group, lifting, pictures, search
from workers.codecs.archive.pictures import Method
from workers.codecs.archive.transforms import TRANSFORMS
from workers.codecs.base import CodecError, PixelFormat
from workers.codecs.registry import codec_errors

METHODS = search.methods(list(pictures.CODECS), None, frames=2)


def format_of(frames):
    samples, bits = 1 if frames.ndim == 3 else 3, 8 * frames.itemsize
    return PixelFormat(*frames.shape[1:3], samples, bits, bits, frames.dtype.kind == "i")


def assert_round_trip(frames, method):
    data, fmt = pictures.encode(frames, len(frames), method), format_of(frames)
    decoded = group.decode(data, fmt)
    assert len(data) % 2 == 0
    assert (decoded.dtype, decoded.tobytes()) == (frames.dtype, frames.tobytes())
    assert (
        read_group(data, (*frames.shape[1:3], fmt.samples), fmt.bits_allocated).tobytes() == frames.tobytes()
    )


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("bits", "samples", "signed"), [(8, 3, False), (12, 1, False), (16, 1, True)])
def test_both_decoders_give_back_every_method(method, bits, samples, signed):
    assert_round_trip(picture(5, 37, 70, bits=bits, samples=samples, signed=signed), method)


@settings(max_examples=150)
@given(
    st.sampled_from(METHODS),
    st.tuples(st.integers(1, 9), st.integers(1, 20), st.integers(1, 20)),
    st.sampled_from([(), (3,)]),
    st.sampled_from(["u1", "i1", "u2", "i2"]),
    st.sampled_from(["noise", "extremes", "flat", "repeated"]),
)
def test_any_words_of_any_shape_come_back(method, shape, samples, word, kind):
    limits, rng = np.iinfo(word), np.random.default_rng(shape)
    frames = rng.integers(limits.min, limits.max, shape + samples, word, endpoint=True)
    if kind == "extremes":
        frames = np.where(frames % 2, limits.min, limits.max).astype(word)
    elif kind != "noise":
        frames[:] = frames[0] if kind == "repeated" else frames.flat[0]
    assert_round_trip(frames, method)


def transformed(name, values):
    planes = np.array(values, np.int16).reshape(len(values), 1, -1)
    lifting.apply(TRANSFORMS[name](planes), planes)
    return planes[:, 0]


def test_the_fixed_transforms_give_their_textbook_values():
    assert transformed("dpcm", [10, 14, 11]).ravel().tolist() == [10, 4, -3]
    assert transformed("haar", [10, 14, 20, 28]).ravel().tolist() == [18, 4, 12, 8]
    assert transformed("wavelet", [10, 19, 20]).ravel().tolist() == [12, 4, 22]


@pytest.mark.parametrize("count", [2, 5, 32])
@pytest.mark.parametrize("name", ["rklt", "predict"])
def test_the_fitted_transforms_decorrelate_the_frames(name, count):
    rng = np.random.default_rng(count)
    frames = rng.normal(0, 20, (count, 20_000)) + rng.normal(0, 60, (count, 2)) @ rng.normal(size=(2, 20_000))
    planes = transformed(name, frames)
    assert np.abs(np.corrcoef(planes) - np.eye(count)).max() < 0.05
    if name == "rklt":
        assert np.sort(planes.var(axis=1)) == pytest.approx(np.linalg.eigvalsh(np.cov(frames)), rel=0.1)


@pytest.mark.parametrize("codec", ["hevc", "h264"])
def test_motion_follows_a_moving_picture_and_intra_coding_does_not(codec):
    scene = picture(1, 96, 160, bits=8, noise=20)[0]
    frames = np.stack([scene[:, 2 * n : 2 * n + 128] for n in range(6)])
    intra, inter = (len(pictures.encode(frames, 6, Method(each, codec))) for each in ("none", "motion"))
    assert inter < 0.4 * intra


def resealed(data):
    return bytes(data[:-4]) + struct.pack("<L", zlib.crc32(data[:-4]))


FRAMES = picture(3, 16, 16)
CODED = pictures.encode(FRAMES, 3, Method("rklt", "jpegls"))


def test_any_changed_byte_or_cut_is_noticed():
    for at in range(len(CODED)):
        for damaged in (CODED[:at], CODED[:at] + bytes([CODED[at] ^ 0x10]) + CODED[at + 1 :]):
            with pytest.raises(CodecError):
                group.decode(damaged, format_of(FRAMES))


@pytest.mark.parametrize(
    ("at", "value", "message"),
    [(4, 4, "version 4"), (5, 9, "unknown codec"), (7, 200, "impossible size"), (8, 1, "did not decode")],
)
def test_a_header_that_cannot_be_followed_is_refused_by_cause(at, value, message):
    data = bytearray(CODED)
    data[at] = value
    with pytest.raises(CodecError, match=message):
        group.decode(resealed(data), format_of(FRAMES))


@pytest.mark.parametrize(
    "step", [(3, 0, ((0, 1),)), (0, 0, ((0, 1),)), (0, 15, ((1, 1),)), (0, 0, ((1, 30000), (2, 30000)))]
)
def test_an_impossible_step_is_refused(step):
    with pytest.raises(CodecError, match="impossible transform"):
        lifting.unpacked(lifting.packed([lifting.Step(*step)]), 3)


@pytest.mark.parametrize("codec", pictures.CODECS)
def test_a_group_of_another_size_than_the_header_says_is_refused(codec):
    data = pictures.encode(FRAMES, 3, Method("none", codec))
    with pytest.raises(CodecError), codec_errors("decoding"):
        group.decode(data, PixelFormat(16, 200, 1, 16, 12))


@given(st.integers(1, 3000), st.integers(1, 5000), st.integers(1, 256))
def test_groups_cover_the_run_in_bounded_memory(count, side, most):
    groups = search.groups(count, PixelFormat(side, side), most)
    assert [index for indices in groups for index in indices] == list(range(count))
    assert all(len(each) == 1 or 1 < len(each) <= min(most, (1 << 25) // side**2) for each in groups)


@pytest.mark.parametrize("change", [0, 6, 60])
def test_the_search_comes_close_to_trying_everything(change):
    rng = np.random.default_rng(0)
    frames = (1000 + picture(1, 96, 96, bits=10, noise=15) + rng.normal(0, change, (6, 96, 96))).astype("u2")
    method, data = search.best(METHODS, lambda: frames, 6, format_of(frames))
    assert data == pictures.encode(frames, 6, method)
    assert len(data) <= 1.005 * min(len(pictures.encode(frames, 6, each)) for each in METHODS)
