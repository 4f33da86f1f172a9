import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from workers.imaging.quality.similarity import EXACT_DB, Meter, psnr_db, ssim_map

RANDOM = np.random.default_rng(0)
SOURCE = RANDOM.integers(40, 200, (48, 64), np.uint8)
NOISY = SOURCE + RANDOM.integers(0, 30, SOURCE.shape, np.uint8)


def test_ssim_agrees_with_scikit_image():
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    _, expected = structural_similarity(SOURCE, NOISY, full=True, **wang)
    assert np.abs(ssim_map(SOURCE, NOISY) - expected).max() < 1e-3


def test_psnr_is_finite_for_an_exact_copy():
    assert psnr_db(0) == EXACT_DB


def test_a_meter_sees_only_its_part_and_averages_error_not_decibels():
    mask = np.zeros(SOURCE.shape, bool)
    mask[:, :20] = True
    meter = Meter(mask)
    meter.add(SOURCE, NOISY)
    meter.add(SOURCE, np.where(mask, SOURCE, 0))
    expected = peak_signal_noise_ratio(SOURCE[mask], NOISY[mask])
    assert meter.frame_psnr_db == pytest.approx([expected, EXACT_DB])
    assert meter.psnr_db == pytest.approx(expected + 10 * np.log10(2))
