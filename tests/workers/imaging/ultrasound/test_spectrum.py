import numpy as np
import pytest

from workers.imaging.ultrasound.spectrum import Spectrum

NOISE = np.random.default_rng(0).normal(120, 25, (64, 64)).clip(0, 255).astype(np.uint8)


def spectrum_of(luma, mask):
    spectrum = Spectrum(mask)
    spectrum.add(luma)
    return spectrum


def test_qp_is_the_inverse_of_psnr():
    spectrum = spectrum_of(NOISE, np.ones(NOISE.shape, bool))
    assert spectrum.qp(spectrum.psnr_db(23.4)) == pytest.approx(23.4)
    assert (spectrum.qp(99), spectrum.qp(1)) == (0, 51)


def test_only_blocks_in_the_mask_count():
    left = np.tile(np.arange(64) < 32, (64, 1))
    luma = np.where(left, NOISE, NOISE // 16)
    assert spectrum_of(luma, ~left).qp(38) > spectrum_of(luma, left).qp(38) + 5
