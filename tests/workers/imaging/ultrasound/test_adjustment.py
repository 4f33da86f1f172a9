import numpy as np
import pytest
from scipy.fft import dctn

from workers.imaging.ultrasound.adjustment import adjusted

CHECKS = np.indices((8, 8)).sum(0) % 2 * 80 - 40


def second_block_scaled(ground, in_region):
    """By how much the largest coefficient of a residual grows, in a block that `ground` predicts."""
    picture = ground.copy()
    picture[8:16, 8:16] += CHECKS
    result = adjusted(picture.astype(np.uint8), np.full((4, 4), in_region))
    return dctn((result - ground)[8:16, 8:16])[7, 7] / dctn(CHECKS)[7, 7]


@pytest.mark.parametrize(
    ("stripes", "in_region", "gain"), [(0, True, 1.05), (60, True, 1.1), (0, False, 0.9), (60, False, 0.9)]
)
def test_coefficients_are_scaled_as_equations_5_to_8_say(stripes, in_region, gain):
    ground = np.full((32, 32), 90) + stripes * (np.arange(32) // 2 % 2)
    assert second_block_scaled(ground, in_region) == pytest.approx(gain, abs=0.005)


def test_what_is_predicted_exactly_stays_as_it_is_at_any_size():
    stripes = np.tile(np.arange(0, 210, 7, dtype=np.uint8), (22, 1))
    assert np.array_equal(adjusted(stripes, np.ones((3, 4), bool)), stripes)
