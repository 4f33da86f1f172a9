import numpy as np
import pytest

from workers.imaging.ultrasound.temporal import filtered, largest_change

WHOLE = np.s_[:, :]


def noisy(frames, deviation):
    return np.random.default_rng(0).normal(120, deviation, (frames, 32, 48)).round().astype(np.uint8)


def through(frames, area=WHOLE, qp=28):
    return np.stack(list(filtered(frames, area, qp, 4)))


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_every_frame_comes_out_in_its_place(count):
    frames = np.arange(0, 30 * count, 30, dtype=np.uint8)[:, None, None] * np.ones((16, 16), np.uint8)
    assert np.array_equal(through(frames), frames)


def test_noise_below_the_quantiser_step_is_averaged_in_reference_frames_alone():
    frames = noisy(9, 2)
    result = through(frames)
    assert result[4].std() < 0.6 * frames[4].std()
    assert np.array_equal(result[1::2], frames[1::2])
    assert np.array_equal(frames, noisy(9, 2))


def test_speckle_that_changes_from_frame_to_frame_is_left_as_it_is():
    frames = noisy(9, 20)
    assert np.array_equal(through(frames), frames)


def test_an_echo_in_one_frame_changes_by_no_more_than_the_limit():
    frames = np.full((9, 32, 48), 50, np.uint8)
    frames[4, 16, 24] = 90
    assert np.abs(through(frames).astype(int) - frames).max() == largest_change(28) == 8


def test_nothing_outside_the_area_changes():
    frames = noisy(5, 2)
    changed = through(frames, np.s_[:, :24]) != frames
    assert (changed[:, :, :24].any(), changed[:, :, 24:].any()) == (True, False)
