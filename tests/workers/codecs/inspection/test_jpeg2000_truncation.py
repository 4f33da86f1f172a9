"""Telling a reversible codestream that was cut to a rate from one that is whole."""

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs import codestreams
from tests.support.inputs.codestreams import jpeg_2000, layered_jpeg_2000
from tests.support.inputs.instances import picture
from workers.codecs import jpeg2000


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    ratios=st.sampled_from([[1], [30, 6, 1], [12], [40, 5]]),
    samples=st.sampled_from([1, 3]),
    options=st.fixed_dictionaries(
        {"progression": st.sampled_from(["LRCP", "RLCP", "RPCL", "PCRL", "CPRL"])},
        optional={
            "tile_size": st.just((64, 96)),
            "precinct_size": st.just((64, 64)),
            "codeblock_size": st.just((16, 32)),
            "plt": st.just(True),
        },
    ),
    resolutions=st.integers(1, 4),
)
def test_loss_is_shown_just_where_the_pixels_differ(ratios, samples, options, resolutions):
    frame = picture(1, 117, 150, bits=8, samples=samples, noise=6)[0]
    stream = layered_jpeg_2000(frame, ratios, num_resolutions=resolutions, **options)

    assert jpeg2000.shows_loss(stream) == (not np.array_equal(imagecodecs.jpeg2k_decode(stream), frame))


@pytest.mark.parametrize("decibels", [30, 50, 70])
def test_a_deep_frame_that_was_cut_to_a_quality_shows_loss(decibels):
    frame = picture(1, 128, 128, noise=20)[0]

    assert jpeg2000.shows_loss(jpeg_2000(frame, level=decibels, bitspersample=12))
    assert not jpeg2000.shows_loss(jpeg_2000(frame, bitspersample=12))


def test_a_blank_frame_shows_none():
    assert not jpeg2000.shows_loss(jpeg_2000(np.zeros((64, 64), np.uint8)))


def test_markers_around_packets_are_followed_in_another_encoders_stream(tmp_path):
    frames = picture(1, 96, 96, bits=8, samples=3, noise=8)
    arguments = ("-c:v", "jpeg2000", "-pred", "1", "-sop", "1", "-eph", "1", "-layer_rates", "20")

    assert jpeg2000.shows_loss(codestreams.video(tmp_path, frames, *arguments, container="rawvideo"))
