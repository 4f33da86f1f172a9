import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from tests.support.inputs.ultrasound_phantom import echo
from workers.imaging.ultrasound.despeckle import FILTERS, Despeckler, hybrid_median, lsmv, noise_level, srad
from workers.imaging.ultrasound.scene import Scene
from workers.imaging.ultrasound.survey import survey

PICTURES = arrays(np.uint8, array_shapes(min_dims=2, max_dims=2, min_side=5, max_side=24))
RANDOM = np.random.default_rng(0)
STEP = np.where(np.arange(96) < 48, 30, 160) * np.ones((64, 1))
SPECKLED = (STEP * RANDOM.normal(1, 0.15, STEP.shape)).clip(0, 255).astype(np.uint8)


def test_lsmv_follows_lees_formula():
    values = SPECKLED.astype(float)
    for _ in range(2):
        mean, squares = (ndimage.uniform_filter(part, 5, mode="mirror") for part in (values, values**2))
        variance = squares - mean**2
        values = mean + ((variance - mean**2 * 0.02) / (variance * 1.02)).clip(0, 1) * (values - mean)
    assert np.abs(lsmv(SPECKLED, 0.02) - values).max() < 0.6


@settings(max_examples=30)
@given(PICTURES)
def test_hybrid_median_is_the_mean_of_three_medians(picture):
    upright = np.zeros((5, 5), bool)
    upright[2] = upright[:, 2] = True
    expected = picture
    for _ in range(2):
        windows = (np.ones((5, 5)), upright, np.eye(5) + np.eye(5)[::-1])
        medians = [ndimage.median_filter(expected, footprint=window, mode="nearest") for window in windows]
        expected = np.rint(np.mean(medians, 0))
    assert np.array_equal(hybrid_median(picture), expected)


def test_srad_follows_yu_and_actons_scheme():
    values = SPECKLED + 1.0
    for step in range(5):
        around = np.pad(values, 1, mode="edge")
        north, south, west, east = (
            part - values
            for part in (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:])
        )
        laplacian, q0 = north + south + west + east, 0.02 * np.exp(-step * 0.8 / 3)
        q = ((north**2 + south**2 + west**2 + east**2) / 2 - laplacian**2 / 16) / (
            values + laplacian / 4
        ) ** 2
        c = (1 / (1 + (q - q0) / (q0 * (1 + q0)))).clip(0, 1)
        values = values + 0.2 * (np.roll(c, -1, 0) * south + np.roll(c, -1, 1) * east + c * (north + west))
    assert np.abs(srad(SPECKLED, 0.02) - (values - 1)).max() < 0.6


def test_the_noise_level_is_the_speckles_relative_variance():
    assert noise_level(SPECKLED, np.ones(STEP.shape, bool)) == pytest.approx(0.15**2, rel=0.1)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_smooths_speckle_and_keeps_an_edge(name):
    filtered = FILTERS[name](SPECKLED, 0.03)
    assert filtered[:, 56:].std() < 0.6 * SPECKLED[:, 56:].std()
    assert filtered[:, 48].mean() - filtered[:, 47].mean() > 80


@pytest.mark.parametrize("name", FILTERS)
@settings(max_examples=20)
@given(PICTURES)
def test_a_filter_invents_no_grey_level_beyond_those_it_was_given(name, picture):
    filtered = FILTERS[name](picture, 0.1)
    assert picture.min() <= filtered.min() <= filtered.max() <= picture.max()


@pytest.mark.parametrize("name", FILTERS)
def test_only_grey_tissue_is_filtered_and_not_the_labels_on_it(name):
    loop = echo(8)
    fixed, passing = np.zeros((2, *loop.sector.shape), np.uint8)
    cv2.putText(fixed, "LV", (235, 70), cv2.FONT_HERSHEY_SIMPLEX, 0.5, 255)
    cv2.putText(passing, "MV", (240, 175), cv2.FONT_HERSHEY_SIMPLEX, 0.5, 255)
    loop.frames[:, fixed > 100], loop.frames[5, passing > 100] = 200, 255
    picture = loop.frames[5]
    changed = (Despeckler(name, Scene(survey(loop.frames)), loop.frames[:2])(picture) != picture).any(-1)
    assert not changed[~loop.sector | loop.flow | (fixed > 100) | (passing > 100)].any()
    assert changed[loop.sector & ~loop.flow & ~loop.chamber].mean() > 0.7
