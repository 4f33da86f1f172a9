import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.support.inputs.ultrasound_phantom import carotid, echo
from workers.imaging.ultrasound.scene import Layout, Scene
from workers.imaging.ultrasound.survey import survey
from workers.imaging.ultrasound.tiers import Tier, TierMap

ECHO = echo(8, seed=3)


def tiers_of(frames, **layout):
    return Scene(survey(frames), Layout(**layout)).tiers


@pytest.mark.parametrize("frames", [ECHO.frames, ECHO.grey], ids=["colour", "grey"])
def test_the_sector_is_top_the_ecg_middle_and_the_text_background(frames):
    found = tiers_of(frames)
    assert (found.tiers[ECHO.sector] == Tier.TOP).all()
    assert (found.tiers[ECHO.ecg] == Tier.MIDDLE).all()
    assert found.text[ECHO.text].all()
    assert found.mask(Tier.TOP).sum() < 1.4 * ECHO.sector.sum()


def test_a_black_lumen_that_cuts_the_tissue_in_two_is_top():
    frames = np.pad(carotid(4).frames, [(0, 0), (32, 32), (64, 64), (0, 0)])
    frames[:, 130:190] = 0
    found = tiers_of(frames).tiers
    assert (found[130:190, 64:-64] == Tier.TOP).all()
    assert not found[:, :40].any()


def test_a_frozen_panel_beside_a_live_one_is_top():
    frames = np.concatenate([ECHO.grey, ECHO.grey[[0] * 8, :, 100:]], axis=2)
    frozen = tiers_of(frames).mask(Tier.TOP)[:, ECHO.sector.shape[1] :]
    assert frozen[ECHO.sector[:, 100:]].mean() > 0.97


def test_a_sector_that_appears_in_one_frame_only_is_top():
    frames = np.zeros((40, *ECHO.sector.shape), np.uint8)
    frames[33] = ECHO.grey[0]
    assert tiers_of(frames).mask(Tier.TOP)[ECHO.sector].all()


def test_declared_regions_add_to_what_is_seen():
    corner, strip, panel = np.s_[200:250, 300:380], np.s_[120:140, 0:60], np.s_[150:190, 0:60]
    found = tiers_of(ECHO.frames, sweeps=(corner,), waveforms=(strip,), tissue=(panel,)).tiers
    assert [found[box].min() for box in (corner, strip, panel)] == [Tier.TOP, Tier.MIDDLE, Tier.TOP]
    assert (found[ECHO.sector] == Tier.TOP).all()


def test_dark_text_on_a_white_screen_is_lettering():
    frames = np.where(ECHO.sector, ECHO.grey, 255 - ECHO.grey)
    assert tiers_of(frames).text[ECHO.text].all()


def test_where_no_scan_area_is_found_everything_is_top():
    frames = np.zeros((3, 96, 128), np.uint8)
    for frame in frames:
        cv2.putText(frame, "FROZEN", (4, 40), cv2.FONT_HERSHEY_SIMPLEX, 0.5, 255)
    assert tiers_of(frames).mask(Tier.TOP).all()


@settings(max_examples=30)
@given(arrays(np.uint8, st.tuples(st.integers(1, 3), st.integers(64, 90), st.integers(64, 90))))
def test_any_loop_gets_a_map_of_its_size_with_a_top_tier(frames):
    found = tiers_of(frames, tissue=(np.s_[500:600, 9:2],))
    assert found.tiers.shape == frames.shape[1:]
    assert found.mask(Tier.TOP).any()


def test_a_unit_takes_the_offset_of_its_most_demanding_pixel():
    top, middle = np.zeros((2, 16, 80), bool)
    top[3, 3] = middle[5, 5] = middle[0, 16] = True
    lettering = np.zeros(top.shape, np.uint8)
    lettering[15, 47], lettering[0, 48] = 230, 60
    offsets = TierMap.of(top, middle=middle, lettering=lettering).qp_offsets(24, 16, text_limit=16)
    assert offsets.tolist() == [[0, 12, 16, 12, 24]]
