from itertools import pairwise

import numpy as np
import openjpeg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs.instances import picture
from workers.codecs import jpeg2000, progressive
from workers.codecs.base import CodecError, PixelFormat

FORMAT = PixelFormat(384, 384, 1, 16, 12)
FRAME = picture(1, 384, 384, noise=20)[0]
CODED = progressive.encoders(FORMAT)[0].encode(FRAME)


@settings(max_examples=60)
@given(
    st.sampled_from([(8, 1), (8, 3), (6, 1), (10, 1), (12, 1), (16, 1)]),
    st.booleans(),
    st.integers(1, 150),
    st.integers(1, 150),
    st.sampled_from([0, 3, 100_000]),
)
def test_all_layers_together_are_exact_in_another_decoder(kind, signed, rows, columns, noise):
    (bits, samples), signed = kind, signed and kind[1] == 1
    frame = picture(1, rows, columns, bits=bits, samples=samples, signed=signed, noise=noise)[0]
    model = "RGB" if samples == 3 else "MONOCHROME2"
    fmt = PixelFormat(rows, columns, samples, 8 * frame.itemsize, bits, signed, model)
    coded = progressive.encoders(fmt)[0].encode(frame)
    assert openjpeg.get_parameters(coded)["precision"] == fmt.precision
    assert np.array_equal(openjpeg.decode(coded), frame)
    assert np.array_equal(progressive.preview(coded + bytes(len(coded) % 2), fmt), frame)


def test_more_bytes_give_a_better_preview():
    counts = [len(CODED) // share for share in (200, 40, 8, 3, 1)]
    errors = [np.std(progressive.preview(CODED[:count], FORMAT) - FRAME.astype(float)) for count in counts]
    assert all(more < fewer for fewer, more in pairwise(errors))
    assert errors[0] < 0.1 * FRAME.std()
    assert errors[-1] == 0


@settings(max_examples=40)
@given(st.integers(700, len(CODED)))
def test_any_long_enough_prefix_completes_to_a_codestream_that_another_decoder_reads(count):
    completed = progressive.completed(CODED[:count])
    assert len(completed) <= count + 8
    assert np.array_equal(openjpeg.decode(completed), progressive.preview(CODED[:count], FORMAT))


def test_layers_cost_little():
    assert len(CODED) < 1.01 * len(jpeg2000.encoders(FORMAT)[0].encode(FRAME))


def test_too_few_bytes_are_refused_as_such():
    for count in range(CODED.index(b"\xff\x93") + 10):
        with pytest.raises(CodecError, match="too few"):
            progressive.preview(CODED[:count], FORMAT)


def test_a_frame_without_layers_has_a_preview_only_when_whole():
    plain = jpeg2000.encoders(FORMAT)[0].encode(FRAME)
    assert np.array_equal(progressive.preview(plain, FORMAT), FRAME)
    with pytest.raises(CodecError, match="not coded for previews"):
        progressive.preview(plain[:5000], FORMAT)
    with pytest.raises(CodecError, match="not JPEG 2000"):
        progressive.preview(b"\xff\xd8\xff\xf7" * 100, FORMAT)
