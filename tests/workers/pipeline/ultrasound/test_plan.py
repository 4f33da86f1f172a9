"""Regions, filters and rates, from the options to the decoded pixels."""

import json

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

from benchmarks.ultrasound.ultrasound_measures import Clip
from tests.support.inputs.ultrasound_loops import compress, played, psnr, video_of, write_loop
from tests.support.inputs.ultrasound_phantom import carotid, echo
from tests.support.peers import installed
from workers.imaging.ultrasound.texture import speckle

ECHO = echo(6)
RANDOM = np.random.default_rng(0)
TISSUE = np.stack([120 + 20 * speckle(RANDOM, (128, 192), 0.8) for _ in range(4)]).clip(0, 255).astype("u1")


def mask_of(result):
    return imagecodecs.png_decode(result.with_suffix(".png").read_bytes())


@pytest.mark.parametrize("profile", ["ultrasound", "ultrasound-h264", "ultrasound-stream"])
def test_marked_shapes_give_three_tiers_of_falling_quality(profile, tmp_path):
    regions = [
        {"tier": "top", "rectangle": [0, 0, 63, 127]},
        {"tier": "middle", "polygon": [[0, 0], [127, 0], [127, 127], [0, 127]]},
    ]
    source = write_loop(tmp_path / "in.dcm", TISSUE)
    report, result = compress(source, tmp_path, profile, regions=json.dumps(regions))
    mask, decoded = mask_of(result), played(result)
    assert np.array_equal(mask, np.tile(np.repeat([255, 128, 0], 64), (128, 1)))
    top, middle, rest = (psnr(TISSUE, decoded, mask == grey) for grey in (255, 128, 0))
    assert top >= 38
    assert top - 3 > middle > rest + 3
    assert report.quality.video.roi == "marked"


def test_a_mark_outside_the_picture_loses_nothing(tmp_path):
    regions = [{"rectangle": [0, 0, 50, 50]}, {"rectangle": [500, 0, 600, 50]}]
    report, _ = compress(write_loop(tmp_path / "in.dcm", TISSUE), tmp_path, regions=regions)
    assert (report.fidelity, "outside its 192 x 128 pixels" in report.reason) == ("lossless", True)


def test_lettering_stays_readable_however_coarse_the_background(tmp_path):
    source = write_loop(tmp_path / "in.dcm", ECHO.grey)
    report, result = compress(source, tmp_path, delta_qp=29, min_psnr=0, structure="intra")
    assert psnr(ECHO.grey, played(result), ECHO.text) > 22
    assert report.quality.video.text_psnr_db > 24


def test_the_texture_region_counts_text_and_auto_does_not(tmp_path):
    source = write_loop(tmp_path / "in.dcm", ECHO.grey)
    texture, auto = (mask_of(compress(source, tmp_path, roi=roi)[1]) for roi in ("texture", "auto"))
    assert (texture[ECHO.text] == 255).mean() > 0.7
    assert not auto[ECHO.text].any()
    assert (auto[ECHO.sector] == 255).all()


@pytest.mark.parametrize("flow", [False, True], ids=["from an outline", "from the flow in a box"])
def test_a_tracked_plaque_stays_in_the_top_tier(flow, tmp_path):
    loop = carotid(8, flow=flow, sway=12)
    region = {"rectangle": [100, 110, 252, 180]} if flow else {"polygon": loop.outline.tolist()}
    source = write_loop(tmp_path / "in.dcm", loop.frames)
    report, result = compress(source, tmp_path, roi="plaque", regions=[region])
    top = mask_of(result) == 255
    assert top[loop.plaque.any(0)].all()
    assert not top[:125].any()
    assert (report.quality.video.roi, report.fidelity) == ("plaque", "lossy")


def test_the_instances_own_regions_are_read_and_broken_ones_passed_over(tmp_path):
    spectral, broken = Dataset(), Dataset()
    spectral.RegionSpatialFormat = broken.RegionSpatialFormat = 3
    spectral.RegionLocationMinX0, spectral.RegionLocationMaxX1 = 300, 9000
    spectral.RegionLocationMinY0, spectral.RegionLocationMaxY1 = 220, 240
    source = write_loop(tmp_path / "in.dcm", ECHO.grey, SequenceOfUltrasoundRegions=[broken, spectral])
    mask = mask_of(compress(source, tmp_path)[1])
    assert (mask[220:241, 300:] == 255).all()
    assert not mask[241:, 300:].any()


@pytest.mark.parametrize(
    ("name", "top", "middle", "background"),
    [
        ("acuson_65f_jpeg", np.s_[290:340, 210:260], np.s_[412:420, 50:170], np.s_[40:130, 470:570]),
        ("barre_palette_rle_10f", np.s_[270:300, 300:380], np.s_[393:395, 100:110], np.s_[0:90, 0:110]),
    ],
)
def test_in_real_loops_chambers_are_top_the_ecg_middle_and_text_neither(name, top, middle, background):
    installed.corpus(f"ultrasound/cine_{name}.dcm")
    mask = Clip.read(name).plan().tiers.tiers
    assert (mask[top].min(), mask[middle].min(), mask[background].max()) == (255, 128, 0)


@pytest.mark.parametrize("name", ["lsmv", "hybrid-median", "srad"])
def test_despeckling_saves_bits_and_is_on_record(name, tmp_path):
    source = write_loop(tmp_path / "in.dcm", ECHO.frames)
    (plain, _), (report, result) = compress(source, tmp_path), compress(source, tmp_path, despeckle=name)
    loop, video = pydicom.dcmread(result), report.quality.video
    assert report.output_bytes < 0.85 * plain.output_bytes
    assert [code.CodeValue for code in loop.DerivationCodeSequence] == ["113087", "113040"]
    assert name in loop.DerivationDescription
    assert (video.despeckle, plain.quality.video.despeckle) == (name, None)
    unfiltered = psnr(ECHO.frames, played(result), mask_of(result) == 255)
    assert video.unfiltered_psnr_db == pytest.approx(unfiltered, abs=0.2)
    assert video.psnr_db >= 38 > unfiltered


def test_a_loop_without_tissue_is_not_called_despeckled(tmp_path):
    source = write_loop(tmp_path / "in.dcm", np.zeros((3, 64, 64), np.uint8))
    report, result = compress(source, tmp_path, despeckle="lsmv")
    assert "not despeckled" in report.reason
    assert "lsmv" not in pydicom.dcmread(result).DerivationDescription


def test_adjusted_coefficients_raise_contrast_in_the_region_and_lower_it_outside(tmp_path):
    source = write_loop(tmp_path / "in.dcm", TISSUE[:, :127, :191])
    options = {"regions": [{"rectangle": [0, 0, 95, 126]}], "qp": 8, "delta_qp": 0, "min_psnr": 0}
    decoded = played(compress(source, tmp_path, adjust_coefficients=True, **options)[1])
    assert decoded[:, :, :96].std() > 1.03 * TISSUE[:, :, :96].std()
    assert decoded[:, :, 96:].std() < 0.96 * TISSUE[:, :, 96:].std()


@pytest.mark.parametrize("profile", ["ultrasound", "ultrasound-h264", "ultrasound-stream"])
@pytest.mark.parametrize("kbps", [150, 900])
def test_a_target_rate_is_met_within_a_tenth(profile, kbps, tmp_path):
    source = write_loop(tmp_path / "in.dcm", carotid(20, 128, 160).frames)
    report, result = compress(source, tmp_path, profile, bitrate_kbps=kbps, min_psnr=0)
    assert 8 * video_of(result).stat().st_size / 800 == pytest.approx(kbps, rel=0.1)
    assert report.quality.video.qp is None


def test_the_floor_outranks_a_target_rate(tmp_path):
    report, _ = compress(write_loop(tmp_path / "in.dcm", ECHO.grey), tmp_path, bitrate_kbps=300)
    assert report.quality.video.psnr_db >= 38
    assert report.quality.video.bitrate_kbps > 300
    assert "coded again" in report.reason


def test_a_long_loop_that_needs_a_finer_qp_is_coded_whole_only_once(tmp_path):
    source = write_loop(tmp_path / "in.dcm", carotid(44, 64, 96).frames)
    report, _ = compress(source, tmp_path, qp=28)
    video = report.quality.video
    assert (video.qp < 28, video.attempts, video.psnr_db >= 38) == (True, 1, True)
    assert "opening frames" in report.reason
