from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.support.inputs.angiograms import ANATOMY, anatomy, dice, read_frames
from tests.support.peers.installed import corpus
from workers.imaging.angiography.field import FieldStatus, find_field
from workers.imaging.simulation.angiogram import Scene, Shape, simulate
from workers.imaging.simulation.chest_phantom import phantom

SIZE = 512
SMALL = Scene(size=SIZE, frames=4, penumbra=1.5, scatter_reach=30)
COLLIMATORS = [shape for shape in Shape if shape is not Shape.NONE]
ROWS, COLUMNS = np.mgrid[:SIZE, :SIZE]


@cache
def body():
    return phantom(np.random.default_rng(1), size=SIZE, frames=4)


def expose(tissue=None, **changes):
    return simulate(replace(SMALL, **changes), anatomy=body() if tissue is None else tissue.astype("f4"))


def blurred(mask, deviation):
    return cv2.GaussianBlur(mask.astype("f4"), (0, 0), deviation)


def assert_close_fit(field, truth, least=0.85):
    assert field.keep[truth].all()
    assert field.share >= least * (1 - truth.mean())


@pytest.mark.parametrize("shape", COLLIMATORS)
@pytest.mark.parametrize(("turn", "offset"), [(0, (0, 0)), (25, (30, -20))])
def test_the_field_is_kept_whole_and_the_shadow_goes(shape, turn, offset):
    run = expose(shape=shape, turn_degrees=turn, offset=offset)
    assert_close_fit(find_field(run.frames), run.field)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(ANATOMY)))
def test_real_anatomy_with_a_dense_organ_on_the_edge_is_never_cut(seed, name):
    scene = Scene(shape=COLLIMATORS[seed % 5], turn_degrees=11 * seed, frames=4, dark_edge=0.1)
    run = simulate(scene, seed=seed, anatomy=anatomy(corpus(name), size=1024, frames=4))
    field = find_field(run.frames)
    assert_close_fit(field, run.field)
    assert dice(field.keep, run.field) > 0.97


@settings(max_examples=40)
@given(
    st.builds(
        Scene,
        shape=st.sampled_from(Shape),
        background=st.floats(0.1, 0.6),
        turn_degrees=st.floats(0, 90),
        offset=st.tuples(st.floats(-40, 40), st.floats(-40, 40)),
        drift=st.floats(-30, 30),
        penumbra=st.floats(0, 6),
        scatter=st.floats(0, 0.3),
        scatter_reach=st.floats(15, 90),
        pedestal=st.floats(0, 0.12),
        noise=st.floats(0.002, 0.05),
        grain=st.floats(0, 1.5),
        dark_edge=st.none() | st.floats(0, 0.2),
        size=st.just(SIZE),
        frames=st.integers(1, 4),
        bits=st.sampled_from([8, 10, 12, 16]),
    ),
    st.integers(0, 1000),
)
def test_no_scene_loses_a_field_pixel(scene, seed):
    run = simulate(scene, seed=seed, anatomy=body()[: scene.frames])
    assert find_field(run.frames).keep[run.field].all()


@settings(max_examples=30)
@given(arrays(np.uint8, (2, 5, 5)), st.integers(1, 300), st.integers(1, 300))
def test_flat_patches_of_any_size_are_left_alone(patches, rows, columns):
    frames = [cv2.resize(patch, (columns, rows), interpolation=cv2.INTER_NEAREST) for patch in patches]
    field = find_field(frames, either_polarity=True)
    assert field.keep.shape == (rows, columns)
    assert all(len(np.unique(frame[~field.keep])) <= 2 for frame in frames)


def test_an_image_with_no_collimator_is_kept_whole():
    field = find_field(expose(shape=Shape.NONE, dark_edge=0.05).frames)
    assert field.keep.all()
    assert field.status is not FieldStatus.FOUND


def test_vignetting_is_not_a_collimator():
    falloff = np.exp(-((np.hypot(ROWS - 256, COLUMNS - 256) / 220) ** 6))
    assert find_field(expose(body() * falloff, shape=Shape.NONE).frames).keep.all()


def test_an_edge_on_one_side_needs_the_header_to_agree():
    opening = COLUMNS >= 120
    frames = expose(body() * blurred(opening, 1.5), shape=Shape.NONE).frames
    assert find_field(frames).status is FieldStatus.ONE_SIDED
    assert find_field(frames, declared=ROWS >= 120).keep.all()
    assert_close_fit(find_field(frames, declared=opening), opening)


def test_an_edge_inside_that_is_stronger_than_the_fields_is_not_taken_for_it():
    run = expose(0.08 * body() + 0.8 * blurred(np.hypot(ROWS - 256, COLUMNS - 256) < 110, 1.5))
    assert_close_fit(find_field(run.frames), run.field)


def test_an_opaque_organ_over_a_corner_is_kept():
    organ = np.hypot(ROWS - 80, COLUMNS - 50) < 130
    run = expose(body() * (1 - blurred(organ, 2)), shape=Shape.RECTANGLE)
    assert_close_fit(find_field(run.frames), run.field)


def test_dim_anatomy_behind_a_sharp_straight_edge_is_kept():
    run = expose(body() * (1 - 0.98 * blurred(ROWS + COLUMNS < 380, 1.5)), shape=Shape.CIRCLE)
    assert_close_fit(find_field(run.frames), run.field, least=0.6)


@pytest.mark.parametrize("drift", [-30, 30])
def test_a_collimator_that_moves_keeps_its_widest_opening(drift):
    run = expose(shape=Shape.OCTAGON, background=0.5, drift=drift)
    assert_close_fit(find_field(run.frames), run.field)


def test_one_wide_frame_in_a_long_run_counts():
    narrow, wide = expose(background=0.6), expose(background=0.3)
    frames = [*narrow.frames] * 20 + [wide.frames[0]] + [*narrow.frames] * 20
    assert_close_fit(find_field(iter(frames)), wide.field)


@pytest.mark.parametrize("frames", [slice(None), slice(2, 3)], ids=["always", "once"])
@pytest.mark.parametrize(("value", "place"), [(4095, (8, 24)), (500, (440, 500)), (4095, (200, 84))])
def test_burned_in_text_is_kept_and_the_shadow_around_it_goes(frames, value, place):
    run = expose()
    text = cv2.putText(np.zeros((SIZE, SIZE), "u1"), "LAO 30", place, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 255) > 0
    run.frames[frames, text] = value
    assert_close_fit(find_field(run.frames), run.field | text, least=0.8)


@pytest.mark.parametrize(("radius", "height"), [(1, 400), (6, 15), (12, -40), (18, 2000), (35, 12)])
def test_a_marker_in_the_shadow_is_kept_however_faint(radius, height):
    run = expose(background=0.5)
    marker = np.hypot(ROWS - 50, COLUMNS - 60) < radius
    assert find_field((run.frames + height * marker).astype("u2")).keep[marker | run.field].all()


def test_a_soft_change_between_frames_is_kept():
    run = expose(background=0.5)
    blush = np.exp(-((ROWS - 60) ** 2 + (COLUMNS - 70) ** 2) / (2 * 20**2))
    frames = (run.frames + np.array([-30, -10, 10, 30])[:, None, None] * blush).astype("u2")
    assert find_field(frames).keep[blush > 0.6].all()


def test_a_shadow_that_lets_anatomy_through_is_kept():
    run = expose()
    field = find_field((run.frames + 300 * body()).astype("u2"))
    assert field.keep.all()
    assert field.status is FieldStatus.NOT_EMPTY


def test_a_subtracted_run_is_kept_whole():
    logarithm = np.log(expose().frames + 1.0)
    assert find_field((2048 + 900 * (logarithm[1:] - logarithm[0])).astype("u2")).keep.all()


def test_a_bright_shadow_is_found_only_when_asked_for_and_stays_bright():
    run = expose()
    assert find_field(4095 - run.frames).keep.all()
    field = find_field(4095 - run.frames, either_polarity=True)
    assert_close_fit(field, run.field)
    assert field.fill > 3900


def test_a_border_that_is_already_flat_lends_its_value():
    run = expose(background=0.55)
    run.frames[:, np.hypot(ROWS - 256, COLUMNS - 256) > 280] = 3
    field = find_field(run.frames)
    assert_close_fit(field, run.field, least=0.6)
    assert field.fill == 3


def test_a_declared_field_is_kept_if_plausible_and_never_cuts_the_real_one():
    run = expose(shape=Shape.CIRCLE)
    radius = np.hypot(ROWS - 255.5, COLUMNS - 255.5)
    roomy = radius < radius[run.field].max() + 8
    assert find_field(run.frames, declared=roomy).keep[roomy].all()
    assert_close_fit(find_field(run.frames, declared=radius < 90), run.field)
    assert_close_fit(find_field(run.frames, declared=radius < 340), run.field)


@pytest.mark.parametrize("name", ["siemens_coronary_1f", "siemens_carm_24", "rubo_0002_coronary_96f"])
def test_real_files_with_dark_anatomy_or_no_background_are_kept_whole(name):
    frames = read_frames(corpus(f"xray/{name}.dcm"))
    assert find_field(frames).keep.all()


def test_a_real_field_stays_whole_when_its_flat_surround_is_made_noisy():
    frames = read_frames(corpus("xray/siemens_carm_21.dcm"))
    noisy = (frames + np.random.default_rng(0).normal(100, 8, frames.shape)).astype("u2")
    field = find_field(noisy)
    assert field.share > 0.1
    assert field.keep[blurred(frames[0], 3) > 0.1 * frames.max()].all()


@pytest.mark.parametrize("shape", [Shape.CIRCLE, Shape.SLOT])
def test_a_rim_of_anatomy_barely_brighter_than_the_shadow_is_kept(shape):
    inner, outer = (expose(shape=shape, background=share, turn_degrees=20) for share in (0.6, 0.3))
    frames = inner.frames + 12 * blurred(outer.field, 1.5)
    assert find_field(np.rint(frames).astype("u2")).keep[outer.field].all()


def test_a_lone_straight_edge_that_clips_a_round_field_is_not_a_blade():
    run = expose(body() * blurred(COLUMNS > 48, 1.5), shape=Shape.CIRCLE)
    assert_close_fit(find_field(run.frames), run.field)


def test_a_flat_grey_label_on_a_blanked_border_is_not_a_shadow():
    run = expose(shape=Shape.CIRCLE, background=0.5)
    frames = run.frames * run.field
    frames[:, 10:90, 10:90] = 400
    assert find_field(frames).keep[10:90, 10:90].all()


def test_a_sliver_of_field_just_beyond_a_blade_is_kept():
    run = expose(shape=Shape.SLOT)
    sliver = np.roll(run.field, 8, axis=1) & ~run.field & (abs(ROWS - 200) < 12)
    run.frames[:, sliver] += 900
    assert_close_fit(find_field(run.frames), run.field | sliver)


def test_a_dark_line_along_the_images_border_is_not_a_blade():
    run = expose(body() * (ROWS > 2), shape=Shape.SLOT)
    assert_close_fit(find_field(run.frames), run.field)
