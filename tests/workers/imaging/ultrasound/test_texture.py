import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.stats import entropy

from tests.support.inputs.ultrasound_phantom import echo
from workers.imaging.ultrasound import texture
from workers.imaging.ultrasound.blocks import split


@given(arrays(np.uint8, (3, 64)))
def test_features_are_mean_deviation_and_entropy(blocks):
    expected = [[b.mean(), b.std(), entropy(np.bincount(b), base=2)] for b in blocks]
    assert texture.features(blocks) == pytest.approx(np.array(expected))


def test_speckle_is_textured_and_the_empty_screen_is_not():
    loop = echo(1, seed=5)
    textured = texture.classify(loop.grey[0])
    assert textured[split(loop.sector & ~loop.chamber).all(-1)].all()
    assert not textured[split(loop.grey[0]).max(-1) == 0].any()


@pytest.mark.parametrize("level", [0, 17, 128, 255])
def test_a_flat_background_of_any_brightness_is_not_textured(level):
    assert not texture.classify(np.full((16, 16), level, np.uint8)).any()


@pytest.mark.parametrize(("unit", "needed"), [(8, 1), (16, 1), (32, 4), (64, 16)])
def test_a_unit_needs_a_quarter_of_its_blocks(unit, needed):
    blocks = (unit // 8) ** 2
    for count, expected in ((needed - 1, False), (needed, True)):
        textured = (np.arange(blocks) < count).reshape(unit // 8, -1)
        assert (texture.quarter_rule(textured, unit) == expected).all()


@given(array_shapes(min_dims=2, max_dims=2, max_side=20))
def test_a_unit_cut_by_the_edge_counts_only_the_blocks_it_has(shape):
    assert texture.quarter_rule(np.ones(shape, bool), 64).all()
