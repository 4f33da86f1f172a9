"""JPEG to coefficients and back, and with better tables."""

import heapq
import io
from contextlib import suppress

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.support.inputs.codestreams import lossless_jpeg, lossy_jpeg
from tests.support.inputs.instances import picture
from tests.support.inputs.jpeg_writer import echo_loop, random_jpeg, segment
from workers.codecs.base import CodecError
from workers.codecs.coefficients import huffman, image, optimising

FRAME = echo_loop(1)[0]
LUMA = [(1, 1), (2, 1), (1, 2), (2, 2), (4, 1), (1, 4), (3, 2), (4, 2)]
SAMPLINGS = [[(1, 1)], [(2, 2)], [(2, 2), (2, 1), (1, 2)], [(1, 1), (2, 2), (1, 1)]]
SAMPLINGS += [[luma, (1, 1), (1, 1)] for luma in LUMA]


@settings(max_examples=60)
@given(
    size=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    sampling=st.sampled_from(SAMPLINGS),
    interleaved=st.booleans(),
    restart=st.integers(0, 3),
    pad=st.sampled_from(["1", "0", "01"]),
    before_marker=st.sampled_from([b"", b"\xff", b"\0\0"]),
    seed=st.integers(0, 99),
)
def test_any_layout_gives_its_coefficients_its_bytes_and_its_pixels(size, sampling, **layout):
    stream, blocks = random_jpeg(*size, sampling, **layout)
    parsed, optimised = image.read(stream), optimising.optimise(stream)

    assert np.array_equal(parsed.blocks, blocks)
    assert image.write(parsed) == stream
    assert len(optimised) < len(stream)
    assert np.array_equal(image.read(optimised).blocks, blocks)
    assert np.array_equal(imagecodecs.jpeg8_decode(optimised), imagecodecs.jpeg8_decode(stream))


@pytest.mark.parametrize("options", [{}, {"subsampling": 0, "quality": 100}, {"restart_marker_blocks": 3}])
def test_tables_are_as_good_as_those_of_libjpeg(options):
    optimised = optimising.optimise(lossy_jpeg(FRAME, **options))

    assert len(optimised) <= len(lossy_jpeg(FRAME, optimize=True, **options))


def test_twelve_bits_come_back_too():
    stream = bytes(imagecodecs.jpeg8_encode(picture(noise=600)[0], level=100, bitspersample=12))

    assert image.write(image.read(stream)) == stream


def test_comments_and_profiles_stay_and_padding_goes():
    stream = lossy_jpeg(FRAME, comment=b"probe \xff\xda 5", icc_profile=bytes(range(256)))
    optimised = optimising.optimise(stream[:-2] + bytes(500) + stream[-2:] + bytes(3))

    assert optimised == optimising.optimise(stream)
    assert Image.open(io.BytesIO(optimised)).info == Image.open(io.BytesIO(stream)).info


def test_another_coefficient_or_quantiser_is_told_apart():
    stream, _ = random_jpeg(16, 16, [(1, 1)])
    parsed = image.read(stream)
    parsed.blocks[3, 63] += 1
    coarser = stream.replace(segment(0xDB, [0, *range(1, 65)]), segment(0xDB, [0, *range(2, 66)]))

    assert optimising.have_same_coefficients(stream, optimising.optimise(stream))
    assert not optimising.have_same_coefficients(stream, image.write(parsed))
    assert not optimising.have_same_coefficients(stream, coarser)


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (lossy_jpeg(FRAME, progressive=True), "progressive"),
        (lossless_jpeg(FRAME), "lossless"),
        (lossy_jpeg(FRAME)[:-200], "damaged"),
        (lossy_jpeg(FRAME).replace(b"\2\x11\3\x11\0\x3f", b"\2\x22\3\x22\0\x3f"), "not defined"),
        (lossy_jpeg(FRAME).replace(b"\x08\0\x30\0\x40", b"\x08\xff\xff\xff\xff"), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(stream, cause):
    with pytest.raises(CodecError, match=cause):
        image.read(stream)


def test_damage_anywhere_is_refused_or_read_consistently():
    stream, _ = random_jpeg(24, 24, [(2, 1), (1, 1), (1, 1)], restart=2)
    rng, read = np.random.default_rng(0), 0
    for at in range(len(stream)):
        damaged = stream[:at] + bytes([rng.integers(256)]) + stream[at + 1 :]
        with suppress(CodecError):
            parsed = image.read(damaged)
            assert np.array_equal(image.read(image.write(parsed)).blocks, parsed.blocks)
            read += 1

    assert 0 < read < len(stream)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=256))
def test_a_table_takes_the_bits_of_a_huffman_code_with_one_code_reserved(frequencies):
    table = huffman.optimal(np.array(frequencies))
    lengths = huffman.for_writing(table)[: len(frequencies)] & 0xFF
    heap, least = sorted([0, *frequencies]), 0
    while len(heap) > 1:
        joined = heapq.heappop(heap) + heapq.heappop(heap)
        heapq.heappush(heap, joined)
        least += joined

    assert lengths @ frequencies == least
    assert huffman.for_reading(table)[0xFFFF] == 0


def test_no_code_is_longer_than_sixteen_bits():
    table = huffman.optimal(2 ** np.arange(40))

    assert (len(table.counts), sum(table.counts)) == (16, 40)
    assert huffman.for_reading(table)[0xFFFF] == 0
