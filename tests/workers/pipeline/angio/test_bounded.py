import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.dataset import Dataset

from tests.support.inputs.angiograms import read_frames, write_run
from tests.support.peers.decoders import new_errors
from tests.support.peers.installed import corpus, run
from tests.workers.pipeline.angio.test_method import angiogram, compress
from workers.codecs import jpegls, syntaxes
from workers.imaging.angiography.noise import hidden_error, noise_deviation


def noisy(deviation, *, frames=2, level=2000, side=128):
    ramp = level + np.add.outer(np.arange(side), np.arange(side)) / 4
    return np.rint(ramp + np.random.default_rng(0).normal(0, deviation, (frames, side, side))).astype("u2")


def bounded(folder, frames, options=(), **attributes):
    path = write_run(folder / "source.dcm", frames, **attributes)
    return compress(path, folder, "angio-bounded", **dict(options))


def errors(output, frames):
    return read_frames(output).astype(int) - frames


@pytest.mark.parametrize(("decoder", "flags"), [("dcmdjpls", ()), ("gdcmconv", ("--raw",))])
def test_other_toolkits_decode_the_field_within_the_bound(tmp_path, decoder, flags):
    report, output, mask = bounded(tmp_path, angiogram().frames, {"max_error": 2})
    run(decoder, *flags, output, tmp_path / "plain.dcm")
    assert (report.fidelity, report.transfer_syntax) == ("lossy", syntaxes.JPEGLS_NEAR_LOSSLESS)
    assert report.quality.suppression.applied
    assert mask[angiogram().field].all()
    assert abs(errors(tmp_path / "plain.dcm", angiogram().frames)[:, mask > 0]).max() == 2
    assert report.quality.max_error == 2


def test_the_labels_tell_of_both_steps_and_the_measured_ratio(tmp_path):
    report, output, _ = bounded(tmp_path, angiogram().frames, {"max_error": 3})
    result = pydicom.dcmread(output)
    assert (result.LossyImageCompression, result.LossyImageCompressionMethod) == ("01", "ISO_14495_1")
    ratio = angiogram().frames.nbytes / len(result.PixelData)
    assert result.LossyImageCompressionRatio == pytest.approx(ratio, abs=0.01)
    assert [each.CodeValue for each in result.DerivationCodeSequence] == ["113047", "113040"]
    assert "unchanged" not in result.DerivationDescription
    assert (result.ImageType[0], len(result.SourceImageSequence)) == ("DERIVED", 1)
    assert not new_errors(output, tmp_path / "source.dcm")
    assert report.result_sop_instance_uid != pydicom.dcmread(tmp_path / "source.dcm").SOPInstanceUID


def test_each_bound_has_a_repeatable_uid_of_its_own(tmp_path):
    one, again, two = (bounded(tmp_path, noisy(9), {"max_error": n})[0] for n in (1, 1, 2))
    assert one.result_sop_instance_uid == again.result_sop_instance_uid != two.result_sop_instance_uid


@settings(max_examples=12)
@given(st.sampled_from([8, 10, 12, 16]), st.integers(1, 9), st.integers(40, 90), st.integers(0, 99))
def test_the_bound_holds_at_any_depth_and_at_both_ends_of_the_range(tmp_path, bits, bound, side, seed):
    top = 2**bits - 1
    frames = np.random.default_rng(seed).normal([[[0]], [[top]]], 12, (2, side, side + 1)).clip(0, top)
    frames = frames.astype("u1" if bits == 8 else "u2")
    report, output, _ = bounded(tmp_path, frames, {"max_error": bound}, bits=bits)
    assert 0 < abs(errors(output, frames)).max() == report.quality.max_error <= bound


@pytest.mark.parametrize(("deviation", "bound"), [(3.2, 1), (5.5, 2), (20, 10)])
@pytest.mark.parametrize("count", [1, 3])
def test_the_default_bound_adds_at_most_a_twentieth_to_the_noise(tmp_path, deviation, bound, count):
    frames = noisy(deviation, frames=count)
    report, output, _ = bounded(tmp_path, frames)
    assert 0.85 * bound <= report.quality.max_error <= bound
    assert np.hypot(deviation, errors(output, frames).std()) <= 1.05 * deviation


def test_the_quiet_part_of_the_field_sets_the_bound():
    frames = np.concatenate([noisy(30), noisy(30), noisy(4)], axis=2)
    assert noise_deviation([frames], np.ones(frames.shape[1:], bool)) == pytest.approx(4, rel=0.15)


def test_still_fine_texture_is_not_noise():
    frames = noisy(3) + np.random.default_rng(1).integers(0, 200, (128, 128))
    assert hidden_error(noise_deviation([frames], np.ones((128, 128), bool))) == 1


@pytest.mark.parametrize(
    ("deviation", "options", "reason"),
    [(2, {}, "hides no error"), (9, {"codecs": "rle"}, "not among the allowed"), (9, {"max_error": 0}, "")],
)
def test_where_no_error_is_allowed_it_stays_lossless(tmp_path, deviation, options, reason):
    report, output, _ = bounded(tmp_path, noisy(deviation), options)
    assert (report.fidelity, report.quality.max_error) == ("lossless", 0)
    assert reason in report.reason
    assert not errors(output, noisy(deviation)).any()


@pytest.mark.parametrize(("options", "bound"), [({"max_error": 5}, 5), ({}, 10)])
def test_the_bound_holds_after_subtraction(tmp_path, options, bound):
    mask = Dataset()
    mask.MaskOperation, mask.MaskFrameNumbers = "AVG_SUB", 1
    report, output, _ = bounded(tmp_path, noisy(20), options, MaskSubtractionSequence=[mask])
    assert 0 < abs(np.diff(errors(output, noisy(20)), axis=0)).max() <= bound
    assert "subtraction" in report.reason


@pytest.mark.parametrize(
    ("frames", "attributes", "reason"),
    [
        (noisy(9).astype("i2"), {}, "signed"),
        (noisy(9), {"PhotometricInterpretation": "PALETTE COLOR"}, "palette"),
        (noisy(9), {"LossyImageCompression": "01"}, "lossy coding"),
        (noisy(9), {"Modality": "CT"}, "not a projection"),
        (noisy(9), {"BitsStored": 10, "HighBit": 9}, "high bits"),
        (noisy(9, level=90).astype("u1"), {"bits": 8}, "too large for 8 bits"),
    ],
)
def test_what_does_not_suit_it_is_coded_without_loss(tmp_path, frames, attributes, reason):
    report, _, _ = bounded(tmp_path, frames, {"max_error": 200}, **attributes)
    assert (report.outcome, report.fidelity) == ("compressed", "lossless")
    assert reason in report.reason


def test_an_encoder_that_breaks_the_bound_is_caught(tmp_path, monkeypatch):
    real = jpegls.near_lossless
    monkeypatch.setattr(jpegls, "near_lossless", lambda fmt, n: real(fmt, n and n + 1))
    report, output, _ = bounded(tmp_path, noisy(9), {"max_error": 2})
    assert (report.fidelity, report.quality.max_error) == ("lossless", None)
    assert "above the bound of 2" in report.reason
    assert not errors(output, noisy(9)).any()


def test_a_real_frame_shrinks_by_a_third(tmp_path):
    path = corpus("xray/siemens_coronary_1f.dcm")
    plain, _, _ = compress(path, tmp_path, "lossless", codec="jpegls")
    report, output, _ = compress(path, tmp_path, "angio-bounded", max_error=2)
    assert report.output_bytes < 0.67 * plain.output_bytes
    assert abs(errors(output, read_frames(path))).max() == 2
