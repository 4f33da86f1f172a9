from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs.angiograms import deepest_change, real_shadow, saving
from workers.imaging.angiography.field import FieldStatus, find_field
from workers.imaging.simulation.angiogram import Scene, Shape, simulate
from workers.imaging.simulation.chest_phantom import phantom

SIZE = 512
ROWS, COLUMNS = np.mgrid[:SIZE, :SIZE]
# As a cardiac flat panel makes them: 14 pixels of shadow on each side, and a processed image.
BANDS = Scene(
    size=SIZE,
    frames=1,
    shape=Shape.RECTANGLE,
    aspect=1,
    background=0.11,
    penumbra=1.5,
    scatter_reach=30,
    pedestal=0.15,
    enhancement=0.3,
    dark_rim=True,
    grain=0.7,
)
# As an image intensifier makes it: a few pixels of glare between the field and a border of zeros.
RING = Scene(size=SIZE, frames=1, shape=Shape.CIRCLE, background=0.3, penumbra=1, flat_beyond=15)


@cache
def body():
    return phantom(np.random.default_rng(1), size=SIZE, frames=3)


@cache
def expose(scene, **changes):
    return simulate(replace(scene, **changes), anatomy=body())


def changed(frames, **options):
    field = find_field(frames, **options)
    return ~field.keep & (np.asarray(frames) != field.fill).any(axis=0)


def assert_most_of_the_shadow_goes(run, least):
    gone = changed(run.frames)
    assert not gone[run.field].any()
    assert gone.sum() > least * (~run.field & run.frames.any(axis=0)).sum()


@pytest.mark.parametrize(
    ("scene", "changes"),
    [
        (BANDS, {}),
        (BANDS, {"frames": 3, "bits": 8}),
        (BANDS, {"shape": Shape.SLOT, "background": 0.07, "offset": (5, 0)}),
        (BANDS, {"background": 0.2, "flat_beyond": 18, "enhancement": 0}),
        (BANDS, {"lift": 0.55, "pedestal": 0.02, "enhancement": 0}),
        (RING, {}),
        (RING, {"frames": 3, "bits": 8, "offset": (20, -10)}),
    ],
    ids=["bands", "run", "two", "beside a flat border", "grey", "ring", "ring in a run"],
)
def test_a_narrow_shadow_goes(scene, changes):
    assert_most_of_the_shadow_goes(expose(scene, **changes), 0.55)


def test_a_wide_shadow_that_processing_left_grey_goes():
    assert_most_of_the_shadow_goes(expose(RING, flat_beyond=None, lift=0.6), 0.85)


@settings(max_examples=20)
@given(
    st.builds(
        Scene,
        shape=st.sampled_from([Shape.RECTANGLE, Shape.SLOT, Shape.CIRCLE, Shape.NONE]),
        aspect=st.floats(1, 1.05),
        background=st.floats(0.03, 0.3),
        turn_degrees=st.sampled_from([0, 0, 0.5, 90]),
        offset=st.tuples(st.floats(-10, 10), st.floats(-10, 10)),
        drift=st.floats(-6, 6),
        penumbra=st.floats(0, 5),
        scatter=st.floats(0, 0.3),
        pedestal=st.floats(0, 0.25),
        noise=st.floats(0.002, 0.04),
        grain=st.floats(0, 1.5),
        dark_edge=st.none() | st.floats(0, 0.2),
        enhancement=st.floats(0, 0.6),
        lift=st.sampled_from([0, 0.5]),
        flat_beyond=st.none() | st.floats(8, 30),
        dark_rim=st.booleans(),
        size=st.just(SIZE),
        frames=st.integers(1, 2),
        bits=st.sampled_from([8, 12]),
    ),
    st.integers(0, 1000),
)
def test_no_processed_scene_loses_a_field_pixel(scene, seed):
    run = simulate(scene, seed=seed, anatomy=body())
    assert not changed(run.frames)[run.field].any()


@pytest.mark.parametrize(("scene", "place"), [(BANDS, (200, 10)), (BANDS, (1, 300)), (RING, (72, 82))])
@pytest.mark.parametrize("frames", [slice(None), slice(1, 2)], ids=["always", "once"])
def test_text_is_kept_and_the_rest_of_a_narrow_shadow_goes(scene, place, frames):
    run = expose(scene, frames=3)
    text = cv2.putText(np.zeros((SIZE, SIZE), "u1"), "R 30", place, cv2.FONT_HERSHEY_SIMPLEX, 0.35, 255) > 0
    marked = run.frames.copy()
    marked[frames, text] += 300
    gone = changed(marked)
    assert changed(run.frames)[text].any()
    assert not gone[text].any()
    assert gone.sum() > 0.6 * changed(run.frames).sum()


@pytest.mark.parametrize(
    ("shape", "height"),
    [
        (np.hypot(ROWS - 300, COLUMNS - 6) < 4, 80),
        (np.hypot(ROWS - 300, COLUMNS - 6) < 12, -60),
        ((abs(ROWS - 300 - COLUMNS / 2) < 2) & (COLUMNS < 60), -70),
        ((abs(ROWS - 500) < 2) & (COLUMNS < 60), -100),
        ((abs(ROWS - 250) < 60) & (COLUMNS < 30), 150),
        ((abs(COLUMNS - 6) < 1) & (abs(ROWS - 250) < 100), -60),
        ((COLUMNS > 5) & (COLUMNS < 30) & (abs(ROWS - 256) < 230), 50),
    ],
    ids=["spot", "disc", "vessel", "vessel at the end", "plate", "wire along it", "dense rim of the field"],
)
def test_something_faint_in_a_band_is_kept(shape, height):
    frames = expose(BANDS).frames
    assert changed(frames)[shape].any()
    assert not changed((frames + height * shape).astype("u2"))[shape].any()


@pytest.mark.parametrize("background", [0.11, 0.2, 0.4])
@pytest.mark.parametrize("leak", [0.08, 0.3])
def test_blades_that_let_anatomy_through_are_kept(background, leak):
    field = find_field(expose(BANDS, background=background, leak=leak, enhancement=0).frames)
    assert field.keep.all()
    assert field.status in (FieldStatus.LEAK, FieldStatus.NOT_EMPTY)


def test_a_catheter_seen_through_one_blade_keeps_all_the_bands():
    catheter = (abs(ROWS - 300 - COLUMNS / 2) < 2) & (COLUMNS < 14)
    assert not changed((expose(BANDS).frames - 150 * catheter).astype("u2")).any()


@pytest.mark.parametrize("background", [0.16, 0.2, 0.24])
def test_a_vessel_in_a_band_just_deep_enough_for_the_wide_search_is_kept(background):
    frames = expose(BANDS, background=background, enhancement=0, dark_rim=False).frames
    depth = changed(frames)[256, :100].sum()
    vessel = (abs(COLUMNS - depth + (ROWS - 300) ** 2 / 200) < 1.5) & (depth - 10 < COLUMNS)
    assert changed(frames)[vessel].any()
    assert not changed((frames - 70 * vessel).astype("u2"))[vessel].any()


@pytest.mark.parametrize("deviations", [-6, 6])
def test_faint_print_in_a_wide_shadow_is_kept(deviations):
    frames = expose(RING, flat_beyond=None, pedestal=0.1).frames
    text = (
        cv2.putText(np.zeros((SIZE, SIZE), "u1"), "R 3", (62, 82), cv2.FONT_HERSHEY_SIMPLEX, 0.35, 255) > 127
    )
    gone = changed((frames + deviations * frames[0, :20, :20].std() * text).astype("u2"))
    assert changed(frames)[text].any()
    assert not gone[text].any()
    assert gone.sum() > 0.9 * changed(frames).sum()


def test_a_shadow_whose_noise_is_clipped_to_black_is_kept():
    run = expose(RING, background=0.55, flat_beyond=70, scatter=0)
    black = np.median(run.frames[0][~run.field & (run.frames[0] > 0)])
    assert find_field(run.frames).status is FieldStatus.FOUND
    assert find_field((run.frames - black).clip(0).astype("u2")).status is FieldStatus.CLIPPED


def test_a_blush_in_a_band_is_kept():
    blush = np.exp(-((ROWS - 300) ** 2 + COLUMNS**2) / (2 * 20**2))
    frames = expose(BANDS, frames=3).frames + np.array([-60, 0, 60])[:, None, None] * blush
    assert not changed(frames.astype("u2"))[blush > 0.6].any()


def test_a_lone_band_needs_the_header_to_agree():
    frames = expose(BANDS, shape=Shape.SLOT, background=0.03, offset=(20, 0)).frames
    assert not changed(frames).any()
    assert not changed(frames, declared=ROWS > 20).any()
    assert changed(frames, declared=COLUMNS > 20)[:, :10].mean() > 0.8


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("coronary_bands", 0.03),
        ("coronary_philips", 0.05),
        ("knee_6f", 0.07),
        ("vessel_phantom", 0.065),
        ("hand_1418", 0.58),
        ("coronary_philips_open", 0),
        ("hip_ge_16bit", 0),
    ],
)
@pytest.mark.parametrize("way", [1, -1], ids=["as it is", "mirrored"])
def test_a_real_shadow_goes_and_its_field_stays(name, least, way):
    frames, outline = (each[..., ::way].copy() for each in real_shadow(name))
    field = find_field(frames)
    assert deepest_change(~field.keep & (frames != field.fill).any(axis=0), outline) <= 0.006
    assert saving(frames[0], field.keep, field.fill) >= least
