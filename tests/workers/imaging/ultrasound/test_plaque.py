import imagecodecs
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.ultrasound.ultrasound_regions import dice
from tests.support.inputs.ultrasound_phantom import carotid
from tests.support.peers import installed
from workers.imaging.ultrasound.plaque import extent, outlines_from_flow, track
from workers.imaging.ultrasound.shapes import filled, grown
from workers.imaging.ultrasound.snake import edge_strength, resampled
from workers.imaging.ultrasound.survey import survey

SHAPE = (288, 352)
BOX = filled([(110, 125), (242, 125), (242, 180), (110, 180)], SHAPE)


def scores(loop, starts):
    outlines = track(loop.frames, starts)
    return [dice(filled(found, SHAPE), true) for (found,), true in zip(outlines, loop.plaque, strict=True)]


def test_a_loose_outline_settles_on_the_plaque_and_follows_it_without_drift():
    loop = carotid(50, sway=9, seed=1)
    start = loop.outline + 0.15 * (loop.outline - loop.outline.mean(0))
    assert min(dice(filled(start, SHAPE), true) for true in loop.plaque) < 0.7
    assert min(scores(loop, [start])) > 0.93


def test_a_plaque_as_dark_as_blood_is_found_by_the_edge_of_the_flow():
    loop = carotid(12, flow=True, brightness=8, seed=2)
    assert min(scores(loop, outlines_from_flow(BOX, loop.frames[0], survey(loop.frames).flow))) > 0.9


def test_a_box_without_flow_gives_no_outline():
    loop = carotid(2)
    assert outlines_from_flow(BOX, loop.frames[0], survey(loop.frames).flow) == []


def test_the_extent_holds_the_plaque_in_every_frame_and_little_else():
    loop = carotid(25, sway=12)
    top, visited = extent(loop.frames, [loop.outline], SHAPE), loop.plaque.any(0)
    assert top[visited].all()
    assert not top[~grown(visited, 14)].any()


@pytest.mark.parametrize(
    ("name", "marked"),
    [
        ("AAAAA", [(200, 212), (420, 198), (420, 236), (200, 256)]),
        ("AAABT", [(215, 288), (245, 264), (275, 272), (285, 300), (250, 304)]),
        ("AAAFH", [(150, 266), (400, 262), (400, 310), (150, 310)]),
    ],
)
def test_on_a_real_carotid_the_snake_moves_onto_the_wall(name, marked):
    picture = imagecodecs.imread(installed.corpus(f"ultrasound/carotid_{name}.png"))
    ((found,),) = track([picture], [np.array(marked)])
    edges = edge_strength(picture)
    before, after = (edges[tuple(ring.astype(int).T[::-1])].mean() for ring in (resampled(marked), found))
    assert after > 1.5 * before
    assert dice(filled(found, picture.shape), filled(marked, picture.shape)) > 0.6


def test_in_a_real_artery_the_wall_below_the_flow_is_followed():
    frames = pydicom.dcmread(installed.corpus("ultrasound/cine_artery_30f_native.dcm")).pixel_array
    shape, flow = frames.shape[1:3], survey(frames).flow
    box = filled([(170, 175), (240, 175), (240, 235), (170, 235)], shape)
    walls = [filled(found, shape) for (found,) in track(frames, outlines_from_flow(box, frames[0], flow))]
    assert min(dice(wall, box & ~flow) for wall in walls) > 0.7
    assert max(flow[wall].mean() for wall in walls) < 0.2


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 120), st.integers(0, 120)), min_size=3, max_size=6), st.booleans())
def test_any_outline_stays_in_the_picture(corners, blank):
    frames = np.random.default_rng(0).integers(0, 1 if blank else 256, (3, 64, 80), np.uint8)
    for (found,) in track(frames, [np.array(corners)]):
        assert ((found >= 0) & (found <= (79, 63))).all()
