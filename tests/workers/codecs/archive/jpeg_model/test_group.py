import base64
import zlib
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.archive_format.jpeg_model import read_group
from tests.support.inputs.codestreams import lossy_jpeg
from tests.support.inputs.jpeg_writer import echo_loop, odd_frames, random_jpeg
from workers.codecs.archive import container
from workers.codecs.archive.jpeg_model import group
from workers.codecs.archive.jpeg_model.group import Form
from workers.codecs.base import CodecError, PixelFormat
from workers.codecs.coefficients import image

FORMAT = PixelFormat(24, 32, samples=3)
PINNED = [line.split() for line in Path(__file__).with_name("version_2.txt").read_text().splitlines()]
"""What was written must stay readable: never rewrite that file."""


def forms(fragment):
    unpacked = container.unpacked(fragment)
    return [form for form, _ in group._entries(zlib.decompress(unpacked.sections[1]), unpacked.count)]


@pytest.mark.parametrize("is_fast", [False, True])
def test_odd_frames_come_back_to_the_byte_and_only_the_unforeseen_are_stored_as_they_are(is_fast):
    frames, expected = zip(*odd_frames(), strict=True)
    fragment = group.encode(frames, FORMAT, is_fast=is_fast)
    assert [form.name for form in forms(fragment)] == list(expected)
    assert group.decode(fragment, FORMAT) == read_group(fragment) == list(frames)


@settings(max_examples=25)
@given(
    size=st.tuples(st.integers(1, 33), st.integers(1, 33)),
    sampling=st.sampled_from([1, 3]).flatmap(
        lambda n: st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=n, max_size=n)
    ),
    layout=st.fixed_dictionaries({"interleaved": st.booleans(), "restart": st.integers(0, 3)}),
    is_fast=st.booleans(),
)
def test_every_sampling_and_scan_layout_is_modelled(size, sampling, layout, is_fast):
    frames = [random_jpeg(*size, sampling, **layout, seed=seed)[0] for seed in range(2)]
    fmt = PixelFormat(*size, samples=len(sampling))
    fragment = group.encode(frames, fmt, is_fast=is_fast)
    assert Form.AS_IT_IS not in forms(fragment)
    assert group.decode(fragment, fmt) == read_group(fragment) == frames


@pytest.mark.parametrize("is_fast", [False, True])
def test_extreme_coefficients_overflow_nothing(is_fast):
    """The plain reader's integers have no limit, so it would disagree."""
    outline = image.read(lossy_jpeg(np.zeros((24, 32), "u1"), quality=1)).outline
    rng, fmt = np.random.default_rng(0), PixelFormat(24, 32)
    runs = [
        rng.choice([-1023, 1023], (12, 64)),
        np.full((12, 64), 1023),
        rng.choice([0, 0, 0, -1023], (12, 64)),
    ]
    frames = [image.write(image.Image(outline, blocks.astype("i2"))) for blocks in runs * 2]
    fragment = group.encode(frames, fmt, is_fast=is_fast)
    assert set(forms(fragment)) == {Form.MODELLED}
    assert group.decode(fragment, fmt) == read_group(fragment) == frames


def test_frames_together_take_far_less_than_frames_apart():
    loop, fmt = echo_loop(8, 96, 128), PixelFormat(96, 128, samples=3)
    frames = [lossy_jpeg(frame, subsampling=1) for frame in loop]
    apart = sum(len(group.encode([frame], fmt, is_fast=False)) for frame in frames)
    together, fast = (len(group.encode(frames, fmt, is_fast=is_fast)) for is_fast in (False, True))
    assert together < fast < 0.4 * apart < 0.4 * sum(map(len, frames))


@pytest.mark.parametrize(("name", "digest", "encoded"), PINNED, ids=[line[0] for line in PINNED])
def test_pinned_groups_decode_as_they_did(name, digest, encoded):
    fragment = base64.b64decode(encoded)
    frames = group.decode(fragment, FORMAT if "odd" in name else PixelFormat(64, 96))
    assert sha256(b"".join(frames)).hexdigest() == digest
    assert read_group(fragment) == frames


@pytest.mark.parametrize(
    ("section", "change", "message"),
    [
        (0, lambda _: b"\2", "unknown variant"),
        (1, lambda _: zlib.compress(b"\0\0\0\0\0"), "all of its frames"),
        (1, lambda data: zlib.compress(zlib.decompress(data).replace(b"JFIF", b"JFIG")), "checksum"),
        (1, lambda data: zlib.compress(zlib.decompress(data).replace(b"\0\x18\0\x20", b"\xff" * 4)), "65535"),
        (2, lambda data: data[:-40], "cut short"),
        (2, lambda data: data + b"\0", "too long"),
    ],
)
def test_damage_behind_a_sound_envelope_is_named(section, change, message):
    frames = [lossy_jpeg(frame) for frame in echo_loop(2, 24, 32)]
    fragment = container.unpacked(group.encode(frames, FORMAT, is_fast=False))
    sections = [change(data) if place == section else data for place, data in enumerate(fragment.sections)]
    with pytest.raises(CodecError, match=message):
        group.decode(replace(fragment, sections=sections).packed(), FORMAT)
