import zlib
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.archive_format.container import read_group
from tests.support.inputs.instances import picture
from tests.support.inputs.pixel_groups import SAMPLES, disc, format_of, loop
from workers.codecs.archive import container, group, pixels
from workers.codecs.archive.container import Kind
from workers.codecs.archive.pixel_model import thorough
from workers.codecs.base import CodecError, PixelFormat

KINDS = [Kind.PIXELS, Kind.FAST_PIXELS]
each_model = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name.lower())


def coded(frames, kind, mask=None, photometric="RGB"):
    """It has been seen to decode."""
    fmt = format_of(frames, photometric)
    data = pixels.encode(frames, fmt, kind, mask)
    decoded = np.stack(list(group.decode(data, fmt)))
    assert (decoded.dtype, decoded.shape, decoded.tobytes()) == (frames.dtype, frames.shape, frames.tobytes())
    return data


def drawn(shape, word, content, seed):
    limits, rng = np.iinfo(word), np.random.default_rng(seed)
    frames = rng.integers(limits.min, limits.max, shape, word, endpoint=True)
    if content == "extremes":
        return np.where(frames % 2, limits.min, limits.max).astype(word)
    if content == "sparse":
        return frames * (frames % 11 == 0)
    if content != "noise":
        frames[:] = frames[0] if content == "repeated" else frames.flat[0]
    return frames


@settings(max_examples=120)
@given(
    kind=st.sampled_from(KINDS),
    size=st.tuples(st.integers(1, 4), st.integers(1, 12), st.integers(1, 40)),
    samples=st.sampled_from([(), (3,)]),
    word=st.sampled_from(["u1", "i1", "u2", "i2"]),
    content=st.sampled_from(["noise", "extremes", "sparse", "flat", "repeated"]),
    photometric=st.sampled_from(["RGB", "YBR_FULL"]),
    inside=st.sampled_from([0, 0.1, 0.8, 1]),
)
def test_any_words_of_any_shape_come_back(kind, size, samples, word, content, photometric, inside):
    frames, mask = (
        drawn(size + samples, word, content, size),
        np.random.default_rng(size).random(size[1:]) < inside,
    )
    frames[:, ~mask] = frames.flat[0]
    data = coded(frames, kind, mask, photometric)
    if frames.size <= 200:  # the documented decoder is slow
        shape = (*size[1:], *(samples or [1]))
        assert read_group(data, shape, 8 * frames.itemsize).tobytes() == frames.tobytes()


@each_model
def test_every_level_of_16_bits_can_be_in_use(kind):
    frames = np.random.default_rng(0).permutation(1 << 16).astype("u2").reshape(1, 256, 256)
    assert len(coded(frames, kind)) < 1.05 * frames.nbytes


@pytest.mark.parametrize(("kind", "excess"), [(Kind.PIXELS, 0.12), (Kind.FAST_PIXELS, 0.16)])
def test_noise_costs_little_more_than_its_entropy(kind, excess):
    frames = np.rint(np.random.default_rng(0).normal(500, 6, (2, 192, 192))).astype("u2")
    entropy = np.log2(6 * np.sqrt(2 * np.pi * np.e))
    assert entropy < 8 * len(coded(frames, kind)) / frames.size < entropy + excess


@each_model
def test_what_an_earlier_frame_or_channel_holds_is_not_paid_for_again(kind):
    still = picture(1, 64, 64, bits=8, noise=20)
    alone = len(coded(still, kind))
    assert len(coded(np.repeat(still, 6, axis=0), kind)) < 1.15 * alone
    assert len(coded(np.stack([still] * 3, axis=-1), kind)) < 1.15 * alone


def test_a_grey_map_that_skips_levels_costs_nothing_even_with_stray_values_between():
    plain = picture(1, 192, 192, bits=6, noise=3)
    mapped = plain.astype("u2") * 4
    mapped[0, 0] = np.arange(192) * mapped.max() // 191
    assert len(coded(mapped, Kind.PIXELS)) < 1.1 * len(coded(plain, Kind.PIXELS))


def test_repeated_text_is_far_smaller_than_in_jpeg_ls():
    glyph = np.random.default_rng(0).integers(0, 256, (8, 8), "u1")
    frames = np.tile(np.pad(glyph * (glyph > 150), 2), (1, 12, 12))
    assert len(coded(frames, Kind.PIXELS)) < 0.2 * len(imagecodecs.jpegls_encode(frames[0]))


@each_model
def test_pixels_outside_the_mask_are_not_coded(kind):
    dark, bright = (np.where(disc(), loop(2), fill).astype("u1") for fill in (0, 251))
    streams = [container.unpacked(coded(frames, kind, disc())).sections[3] for frames in (dark, bright)]
    assert streams[0] == streams[1]
    assert len(streams[0]) < len(container.unpacked(coded(bright, kind)).sections[3])


@each_model
def test_a_mask_that_would_hide_a_pixel_is_not_used(kind):
    frames = np.where(disc(), loop(2), 0).astype("u1")
    frames[1, 0, 0] = 1
    assert coded(frames, kind, disc()) == coded(frames, kind)


def test_a_group_is_decoded_only_as_far_as_it_is_read(monkeypatch):
    frames, code, planes = loop(), thorough.Model.code, []
    decoded = group.decode(coded(frames, Kind.PIXELS), format_of(frames))
    monkeypatch.setattr(thorough.Model, "code", lambda *given: planes.append(given) or code(*given))
    assert np.array_equal([decoded[1], decoded[0]], frames[[1, 0]])
    assert len(planes) == 2


@each_model
def test_damage_under_a_mended_envelope_never_gives_a_wrong_frame(kind):
    frames = loop(3, 6, 20)
    fragment, refusals = container.unpacked(coded(frames, kind)), 0
    *others, stream = fragment.sections
    for at in range(len(stream)):
        damaged = stream[:at] + bytes([stream[at] ^ 0x10]) + stream[at + 1 :]
        decoded = group.decode(replace(fragment, sections=[*others, damaged]).packed(), format_of(frames))
        for index in (0, 1, 2, 2):
            try:
                assert np.array_equal(decoded[index], frames[index])
            except CodecError:
                refusals += 1
    assert refusals > 2 * len(stream)


@pytest.mark.parametrize(
    ("section", "change", "message"),
    [
        (0, lambda _: b"\0", "order of channels"),
        (0, lambda data: b"\1" + data[1:], "order of channels"),
        (0, lambda data: data[:3] + zlib.compress(bytes(1 << 20)), "mask of another size"),
        (0, lambda data: data[:3] + b"no zlib", "damaged"),
        (1, lambda _: zlib.compress(b""), "number of levels"),
        (1, lambda _: zlib.compress(b"\1" * 3 * 65537), "number of levels"),
        (1, lambda _: zlib.compress(b"\1\0\0"), "impossible width"),
        (1, lambda _: zlib.compress(b"\1\0\x41"), "impossible width"),
        (2, lambda _: b"", "checksum for each frame"),
        (3, lambda data: data[:100], "did not decode"),
        (3, lambda data: data + b"\0", "too long"),
    ],
)
def test_a_section_that_cannot_be_followed_is_refused_by_cause(section, change, message):
    frames, mask = SAMPLES["shadowed"]
    fragment = container.unpacked(coded(frames, Kind.PIXELS, mask))
    sections = [change(data) if number == section else data for number, data in enumerate(fragment.sections)]
    with pytest.raises(CodecError, match=message):
        list(group.decode(replace(fragment, sections=sections).packed(), format_of(frames)))


def test_a_frame_beyond_the_limit_is_refused_before_it_is_allocated():
    with pytest.raises(CodecError, match="impossible size"):
        group.decode(coded(loop(1), Kind.PIXELS), PixelFormat(20_000, 20_000))
