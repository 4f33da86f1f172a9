"""`target_psnr`, from the option to the decoded pixels, and the search behind it."""

import numpy as np
import pydicom
import pytest

from tests.support.inputs.ultrasound_loops import compress, played, psnr, write_loop
from tests.support.inputs.ultrasound_phantom import carotid
from workers.pipeline.ultrasound.coding import Search

FRAMES = carotid(6, 128, 192).frames


@pytest.fixture
def source(tmp_path):
    return write_loop(tmp_path / "in.dcm", FRAMES)


@pytest.mark.parametrize(
    ("profile", "target"),
    [("ultrasound", 34), ("ultrasound", 43.5), ("ultrasound-h264", 40), ("ultrasound-stream", 40)],
)
def test_the_top_tier_ends_within_half_a_decibel_above_the_target(profile, target, source, tmp_path):
    report, result = compress(source, tmp_path, profile, target_psnr=target, min_psnr=30, roi="none", qp=2)
    video = report.quality.video
    assert target <= video.psnr_db <= target + 0.5
    assert psnr(FRAMES, played(result)) == pytest.approx(video.psnr_db, abs=0.1)
    assert video.target_db == target
    assert f"at QP {video.qp}" in pydicom.dcmread(result).DerivationDescription


def test_the_floor_outranks_a_lower_target(source, tmp_path):
    report, _ = compress(source, tmp_path, target_psnr=30)
    assert 38 <= report.quality.video.psnr_db <= 38.5
    assert "above its target, since a floor" in report.reason


def test_the_cap_on_the_ratio_outranks_the_target(source, tmp_path):
    report, result = compress(source, tmp_path, target_psnr=30, min_psnr=0, max_ratio=15)
    assert report.fidelity == "lossy"
    assert 12 < float(pydicom.dcmread(result).LossyImageCompressionRatio) <= 15


def test_a_target_out_of_reach_loses_nothing(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (2, 64, 64, 3), np.uint8)
    report, _ = compress(write_loop(tmp_path / "in.dcm", noise), tmp_path, target_psnr=55, min_psnr=0)
    assert (report.fidelity, "below its target of 55" in report.reason) == ("lossless", True)


def test_a_blank_loop_is_coded_although_no_qp_is_coarse_enough(tmp_path):
    blank = write_loop(tmp_path / "in.dcm", np.zeros((3, 65, 67), np.uint8))
    report, _ = compress(blank, tmp_path, target_psnr=40)
    assert (report.fidelity, "no coding came closer" in report.reason) == ("lossy", True)


@pytest.mark.parametrize("start", [5, 24, 45])
@pytest.mark.parametrize("true_db_per_qp", [0.3, 0.7, 1.2])
def test_the_search_ends_within_three_codings_from_a_wrong_slope(start, true_db_per_qp):
    search, surpluses = Search(start, 0.7), []
    while not surpluses or search.advance(surpluses[-1]):
        surpluses.append(true_db_per_qp * (22 - search.qp))
    assert 0 <= surpluses[-1] <= 0.5
    assert len(surpluses) <= 3
