import numpy as np
import pytest

from tests.support.inputs.angiograms import dice
from workers.imaging.angiography.paper import RayCasting, alpha_shape, diffuse, paper_field
from workers.imaging.simulation.angiogram import Scene, Shape, simulate, simulated_angiogram


@pytest.mark.parametrize("shape", [Shape.CIRCLE, Shape.OCTAGON, Shape.RECTANGLE])
def test_a_symmetric_field_reaches_the_published_dice(shape):
    run = simulate(Scene(shape=shape, size=512, frames=2, penumbra=1.5))
    assert dice(paper_field(run.frames), run.field) > 0.98


def test_with_no_collimator_it_cuts_anatomy():
    assert not paper_field(simulate(Scene(shape=Shape.NONE, size=256, frames=2)).frames).all()


def test_fewer_rays_give_a_coarser_contour():
    disc = np.hypot(*np.mgrid[-128:128, -128:128]) < 100
    coarse = paper_field([1000 * disc], RayCasting(step_degrees=45))
    assert 0.9 < dice(coarse, disc) < dice(paper_field([1000 * disc]), disc) - 0.02


def test_diffusion_smooths_noise_and_keeps_an_edge():
    image = np.random.default_rng(0).normal(0, 10, (64, 64)) + 1000 * (np.arange(64) >= 32)
    smooth = diffuse(image)
    assert smooth[:, :24].std() < 4
    assert (smooth[:, 32] - smooth[:, 31]).min() > 950


def test_an_alpha_shape_follows_a_bay_that_the_convex_hull_bridges():
    angles = np.radians(np.arange(0, 360, 2))
    radii = 90 - 45 * np.exp(-(((angles - np.pi) / 0.4) ** 2))
    points = np.rint(100 + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])).astype("i4")
    tight, hull = (alpha_shape(points, (200, 200), radius=radius) for radius in (12, np.inf))
    assert (tight[100, 100], tight[100, 45], hull[100, 45]) == (True, False, True)


@pytest.mark.parametrize("shape", [(1, 1), (2, 40), (30, 30)])
def test_a_flat_or_tiny_image_gives_a_mask_of_its_size(shape):
    assert paper_field([np.zeros(shape, "u1")]).shape == shape


def test_the_demo_angiogram_is_12_bit_and_repeatable():
    frames = simulated_angiogram(seed=3)
    assert (frames.shape, frames.dtype) == ((5, 1024, 1024), np.uint16)
    assert 2048 < frames.max() < 4096
    assert frames[:, :32, :32].std() > 3
    assert np.array_equal(frames, simulated_angiogram(seed=3))
