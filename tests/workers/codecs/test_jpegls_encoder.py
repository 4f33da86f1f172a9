import os
import subprocess
import sys

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.peers.installed import corpus
from workers.codecs import jpegls
from workers.codecs.base import PixelFormat
from workers.codecs.jpegls_encoder import codestream, loading

PICTURES = {
    "noise": lambda rng, shape, top: rng.integers(0, top + 1, shape),
    "faint noise": lambda rng, shape, top: rng.integers(0, 2, shape) + top // 2,
    "extremes": lambda rng, shape, top: rng.integers(0, 2, shape) * top,
    "specks": lambda rng, shape, top: (rng.random(shape) < 0.03) * rng.integers(0, top + 1, shape),
    "steep ramp": lambda rng, shape, top: np.cumsum(rng.integers(150, 160, shape), axis=1).cumsum(0) & top,
    "near the top": lambda rng, shape, top: top - rng.geometric(0.5, shape) + 1,
    "flat": lambda rng, shape, top: np.full(shape, rng.choice([0, top])),
}


def picture(kind, shape, bits, seed=0):
    values = PICTURES[kind](np.random.default_rng(seed), shape, (1 << bits) - 1)
    return values.astype(np.uint8 if bits == 8 else np.uint16)


@settings(max_examples=600, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(PICTURES)),
    st.tuples(st.integers(1, 90), st.integers(1, 90)),
    st.integers(8, 16),
    st.integers(0, 1 << 16),
)
def test_it_gives_the_bytes_that_charls_gives(kind, shape, bits, seed):
    frame = picture(kind, shape, bits, seed)

    assert codestream.encode(frame, bits) == jpegls.encode(bits, 0, frame)


@pytest.mark.parametrize("kind", PICTURES)
@pytest.mark.parametrize("shape", [(3, 65535), (65535, 1)])
def test_so_it_does_at_the_largest_sides(kind, shape):
    frame = picture(kind, shape, 16)

    assert codestream.encode(frame, 16) == jpegls.encode(16, 0, frame)


def test_so_it_does_on_a_real_image():
    image = pydicom.dcmread(corpus("xray/siemens_carm_01.dcm"))

    assert codestream.encode(image.pixel_array, 12) == jpegls.encode(12, 0, image.pixel_array)


def test_it_stays_within_its_arrays(tmp_path):
    program = f"""
from {__name__} import PICTURES, codestream, picture
for kind in PICTURES:
    for shape in (1, 1), (1, 70), (70, 1), (33, 47):
        for bits in 9, 16:
            codestream.encode(picture(kind, shape, bits), bits)
"""
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}

    assert subprocess.run([sys.executable, "-c", program], env=checked).returncode == 0


@pytest.mark.parametrize("bare_sign", [False, True])
def test_signed_frames_come_out_the_same_before_and_after_it_is_loaded(monkeypatch, bare_sign):
    fmt = PixelFormat(512, 512, bits_allocated=16, bits_stored=12, signed=True, bare_sign=bare_sign)
    frame = picture("noise", (512, 512), 12).astype(np.int16) - 2048
    monkeypatch.setattr(loading, "_samples_until_loaded", 1 << 20)
    (encoder,) = jpegls.encoders(fmt)
    by_charls = encoder.encode(frame)
    assert loading.encoder_for(frame, 12) is None

    loading.expect_many_frames()

    assert encoder.encode(frame) == by_charls
    assert loading.encoder_for(frame, 12) is codestream.encode
