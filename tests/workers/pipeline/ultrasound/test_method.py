import tracemalloc
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.pixels import convert_color_space

from tests.support.inputs.ultrasound_loops import compress, palette, played, probe, psnr, video_of, write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed
from workers.pipeline.ultrasound import plan

ECHO = echo(6)
SMALL = ECHO.grey[:3, 64:160, 192:320]
STRIPES = np.tile(np.uint8([[255, 0, 0], [0, 128, 0]]), (2, 64, 32, 1))  # finer than 4:2:0 can hold
HEVC, H264 = "1.2.840.10008.1.2.4.107", "1.2.840.10008.1.2.4.102"


def palette_loop(path):
    shuffle = np.random.default_rng(1).permutation(256)  # neighbouring indices are unrelated colours
    colours = np.zeros((256, 3), np.uint16)
    colours[shuffle] = np.arange(256)[:, None] * [1, 0.9, 0.7]
    indices = shuffle[ECHO.grey].astype(np.uint8)
    write_loop(path, indices, **palette([(table * 257).astype("<u2").tobytes() for table in colours.T]))
    return colours[indices].astype(np.uint8)


def loop_in(model, path):
    """Writes a loop, and returns the RGB frames that it shows."""
    if model == "PALETTE COLOR":
        return palette_loop(path)
    stored = {
        "MONOCHROME2": ECHO.grey,
        "MONOCHROME1": 255 - ECHO.grey,
        "RGB": ECHO.frames,
        "YBR_FULL": convert_color_space(ECHO.frames, "RGB", "YBR_FULL"),
    }[model]
    write_loop(path, stored, PhotometricInterpretation=model)
    return ECHO.frames if stored.ndim == 4 else ECHO.grey[..., None].repeat(3, -1)


@pytest.mark.parametrize("model", ["MONOCHROME2", "MONOCHROME1", "RGB", "YBR_FULL", "PALETTE COLOR"])
def test_every_colour_model_plays_in_its_true_colours(model, tmp_path):
    shown = loop_in(model, tmp_path / "in.dcm")
    report, result = compress(tmp_path / "in.dcm", tmp_path)
    decoded = played(result)
    assert (report.fidelity, report.transfer_syntax) == ("lossy", HEVC)
    assert report.quality.video.rgb_psnr_db is None or report.quality.video.rgb_psnr_db > 30
    assert psnr(shown, decoded, imagecodecs.imread(result.with_suffix(".png")) == 255) > 37.5
    for part in (ECHO.flow, ECHO.sector):
        assert np.abs(decoded[:, part].mean(1) - shown[:, part].mean(1)).max() < 6


@pytest.mark.parametrize(
    ("profile", "syntax", "method", "coding_profile"),
    [
        ("ultrasound", HEVC, "ISO_23008_2", "Main"),
        ("ultrasound-h264", H264, "ISO_14496_10", "High"),
        ("ultrasound-stream", H264, "ISO_14496_10", "High"),
    ],
)
def test_the_result_is_labelled_as_derived_lossy_video(profile, syntax, method, coding_profile, tmp_path):
    _, result = compress(write_loop(tmp_path / "in.dcm", SMALL), tmp_path, profile)
    loop, video = pydicom.dcmread(result), video_of(result)
    assert loop.file_meta.TransferSyntaxUID == syntax
    assert loop.SOPInstanceUID == loop.file_meta.MediaStorageSOPInstanceUID != "2.25.3"
    assert (loop.PhotometricInterpretation, loop.SamplesPerPixel) == ("YBR_PARTIAL_420", 3)
    assert loop.ImageType == ["DERIVED", "PRIMARY"]
    assert (loop.LossyImageCompression, loop.LossyImageCompressionMethod) == ("01", method)
    assert loop.LossyImageCompressionRatio == pytest.approx(SMALL.size / video.stat().st_size, abs=0.02)
    assert loop.SourceImageSequence[0].ReferencedSOPInstanceUID == "2.25.3"
    assert [code.CodeValue for code in loop.DerivationCodeSequence] == ["113040"]
    (stream,) = probe(video)["streams"]
    assert (stream["profile"], stream["pix_fmt"]) == (coding_profile, "yuv420p")
    assert (stream["color_range"], stream["color_space"]) == ("tv", "smpte170m")


@pytest.mark.parametrize("model", ["MONOCHROME2", "PALETTE COLOR"])
def test_dciodvfy_finds_no_error_in_a_result(model, tmp_path):
    loop_in(model, tmp_path / "in.dcm")
    _, result = compress(tmp_path / "in.dcm", tmp_path)
    result.write_bytes(result.read_bytes().replace(HEVC.encode(), H264.encode()))  # it cannot parse .107
    verdict = installed.run("dciodvfy", result, check=False).stderr
    assert "USMultiFrameImage" in verdict
    assert "Error" not in verdict


def test_the_same_request_gives_the_same_file_and_another_a_new_uid(tmp_path):
    source = write_loop(tmp_path / "in.dcm", SMALL)
    (one, first), (_, again) = compress(source, tmp_path), compress(source, tmp_path)
    other, _ = compress(source, tmp_path, qp=12)
    assert first.read_bytes() == again.read_bytes()
    assert one.result_sop_instance_uid != other.result_sop_instance_uid


@pytest.mark.parametrize("codec", ["hevc", "h264"])
def test_the_map_coarsens_the_background_and_spares_the_region(codec, tmp_path):
    source = write_loop(tmp_path / "in.dcm", ECHO.grey)
    options = {"codec": codec, "min_psnr": 0, "structure": "intra"}
    (_, flat), (_, mapped) = (compress(source, tmp_path, delta_qp=delta, **options) for delta in (0, 14))
    top = imagecodecs.png_decode(mapped.with_suffix(".png").read_bytes()) == 255
    inside, outside = ECHO.sector & top, (ECHO.text | ECHO.ecg) & ~top
    flat, mapped = played(flat), played(mapped)
    assert psnr(ECHO.grey, mapped, inside) == pytest.approx(psnr(ECHO.grey, flat, inside), abs=0.3)
    assert psnr(ECHO.grey, mapped, outside) < psnr(ECHO.grey, flat, outside) - 3


def test_the_report_gives_the_psnr_that_ffmpeg_shows(tmp_path):
    report, result = compress(write_loop(tmp_path / "in.dcm", ECHO.grey), tmp_path)
    mask, decoded = imagecodecs.png_decode(result.with_suffix(".png").read_bytes()), played(result)
    greys = {"top": 255, "middle": 128, "background": 0}
    for tier in report.quality.video.tiers:
        assert tier.psnr_db == pytest.approx(psnr(ECHO.grey, decoded, mask == greys[tier.tier]), abs=0.1)
        assert 0.9 < tier.ssim < 1
    by_frame = [psnr(ECHO.grey[[n]], decoded[[n]], mask == 255) for n in range(len(decoded))]
    assert report.quality.video.frame_psnr_db == pytest.approx(by_frame, abs=0.1)


def test_odd_sizes_are_padded_and_not_scaled(tmp_path):
    odd = np.ascontiguousarray(ECHO.frames[:3, 64:159, 192:319])
    decoded = played(compress(write_loop(tmp_path / "in.dcm", odd), tmp_path)[1])
    assert decoded.shape == (3, 96, 128, 3)
    assert psnr(odd, decoded[:, :95, :127]) > 37


@pytest.mark.parametrize(
    ("frames", "attributes", "options", "why"),
    [
        (SMALL[:1], {}, {}, "still"),
        (SMALL.astype(np.uint16) * 16, {}, {}, "8-bit"),
        (np.zeros((99, 14, 64), np.uint8), {}, {}, "at least 64 x 64"),
        (SMALL, {"FrameTime": 1}, {}, "beyond the hevc levels"),
        (SMALL, {}, {"codec": "jpegls"}, "not a video codec"),
        (SMALL, {"LossyImageCompression": "01"}, {"recode_lossy": "false"}, "recode_lossy is off"),
        (STRIPES, {}, {}, "in RGB"),
        (SMALL, {}, {"min_psnr": 60}, "however finely"),
    ],
)
def test_what_video_would_misrepresent_is_coded_without_loss(frames, attributes, options, why, tmp_path):
    report, result = compress(write_loop(tmp_path / "in.dcm", frames, **attributes), tmp_path, **options)
    assert (report.fidelity, report.result_sop_instance_uid) == ("lossless", "2.25.3")
    assert why in report.reason
    assert np.array_equal(pydicom.dcmread(result).pixel_array.reshape(frames.shape), frames)


@pytest.mark.parametrize(
    "fault",
    [lambda pictures: pictures[:-1], lambda pictures: pictures[::-1]],
    ids=["a frame lost", "frames out of order"],
)
def test_an_encoder_that_goes_wrong_is_caught(fault, tmp_path, monkeypatch):
    encode = plan.encode
    monkeypatch.setattr(plan, "encode", lambda path, pictures, *rest: encode(path, fault([*pictures]), *rest))
    report, _ = compress(write_loop(tmp_path / "in.dcm", SMALL), tmp_path)
    assert report.fidelity == "lossless"


def test_the_loop_in_pydicom_shrinks_and_keeps_its_lossy_history(tmp_path):
    source = Path(pydicom.__file__).parent / "data" / "test_files" / "examples_ybr_color.dcm"
    report, result = compress(source, tmp_path, preset="default")
    loop = pydicom.dcmread(result)
    assert report.output_bytes < report.input_bytes / 2
    assert len(played(result)) == 30
    assert loop.LossyImageCompressionMethod == ["ISO_10918_1", "ISO_23008_2"]
    assert loop.LossyImageCompressionRatio[0] == 19
    assert loop.SourceImageSequence[-1].PurposeOfReferenceCodeSequence[0].CodeValue == "121330"


def test_a_lossy_loop_is_not_recoded_to_save_less_than_a_quarter(tmp_path):
    _, once = compress(write_loop(tmp_path / "in.dcm", ECHO.grey), tmp_path, qp=28, min_psnr=0)
    report, _ = compress(once, tmp_path)
    assert report.outcome == "kept"
    assert "would not save a quarter" in report.reason


@pytest.mark.parametrize("name", ["cine_barre_palette_rle_10f.dcm", "cine_acuson_8f_rgb_native.dcm"])
def test_real_colour_doppler_loops_shrink_and_play(name, tmp_path):
    report, result = compress(installed.corpus(f"ultrasound/{name}"), tmp_path)
    assert (report.fidelity, report.ratio > 2) == ("lossy", True)
    assert len(played(result)) == report.quality.verified_frames
    assert report.quality.video.flow_psnr_db >= 35


def test_thousands_of_frames_are_never_in_memory_together(tmp_path, monkeypatch):
    monkeypatch.setattr("workers.dicom.pixel_data.pixels._CACHE_BYTES", 0)
    frames = np.tile(ECHO.grey[:1, 64:128, 224:320], (2000, 1, 1))
    source = write_loop(tmp_path / "in.dcm", frames)
    compress(write_loop(tmp_path / "warm.dcm", SMALL), tmp_path)
    tracemalloc.start()
    report, _ = compress(source, tmp_path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(report.quality.video.frame_psnr_db) == 2000
    assert peak < frames.nbytes / 3


def test_a_loop_below_the_floor_is_coded_again_more_finely(tmp_path):
    source = write_loop(tmp_path / "in.dcm", SMALL)
    coarse, _ = compress(source, tmp_path, qp=36, min_psnr=0)
    report, result = compress(source, tmp_path, qp=36)
    video = report.quality.video
    assert (coarse.quality.video.qp, coarse.quality.video.psnr_db < 35) == (36, True)
    assert (video.qp < 36, video.attempts > 1, "coded again" in report.reason) == (True, True, True)
    assert psnr(SMALL, played(result)) >= 38
    assert video.worst_frame_psnr_db >= 35


def test_the_cap_on_the_ratio_holds(tmp_path):
    source = write_loop(tmp_path / "in.dcm", ECHO.grey)
    free, capped = (pydicom.dcmread(compress(source, tmp_path, max_ratio=cap)[1]) for cap in (None, 8))
    assert capped.LossyImageCompressionRatio <= 8 < free.LossyImageCompressionRatio
