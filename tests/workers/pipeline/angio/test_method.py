from functools import cache

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

from tests.support.inputs.angiograms import read_frames, write_run
from tests.support.peers.installed import corpus, corpus_names, run
from workers.codecs import progressive, syntaxes
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.imaging.simulation.angiogram import Scene, Shape, simulate
from workers.pipeline import profiles
from workers.pipeline.angio.shutters import declared_field
from workers.pipeline.models.options import OptionError
from workers.pipeline.restore import restore_file
from workers.pipeline.run import compress_file


@cache
def angiogram(**changes):
    return simulate(Scene(size=512, frames=3, penumbra=1.5, **changes))


@pytest.fixture
def source(tmp_path):
    return write_run(tmp_path / "source.dcm", angiogram().frames)


def compress(path, folder, profile="angio", **options):
    output, mask = folder / "result.dcm", folder / "mask.png"
    report = compress_file(path, output, profiles.recipe(profile, options), mask)
    return report, output, imagecodecs.png_decode(mask.read_bytes()) if mask.exists() else None


def restored(path):
    restore_file(path, path.with_name("restored.dcm"))
    return read_frames(path.with_name("restored.dcm"))


@pytest.mark.parametrize("codec", ["jpegls", "jpeg2000", "htj2k", "htj2k-rpcl", "jpegxl", "rle"])
def test_every_codec_keeps_the_field_and_flattens_the_rest(source, tmp_path, codec):
    report, output, mask = compress(source, tmp_path, codec=codec)
    frames, kept = restored(output), mask == 255
    assert (report.fidelity, report.quality.codec) == ("diagnostically-lossless", codec)
    assert kept[angiogram().field].all()
    assert np.array_equal(frames[:, kept], angiogram().frames[:, kept])
    assert len(np.unique(frames[:, ~kept])) == 1


def test_the_report_gives_the_true_share_and_saving(source, tmp_path):
    plain, _, _ = compress(source, tmp_path, "lossless")
    report, _, mask = compress(source, tmp_path)
    suppression = report.quality.suppression
    assert suppression.applied
    assert suppression.share == pytest.approx((mask == 0).mean(), abs=1e-4)
    assert suppression.saving == pytest.approx(1 - report.output_bytes / plain.output_bytes, abs=0.01)
    assert suppression.saving > 0.2


def test_a_suppressed_result_is_a_derived_instance_with_a_repeatable_uid(source, tmp_path):
    before, after = pydicom.dcmread(source), pydicom.dcmread(compress(source, tmp_path)[1])
    assert after.file_meta.MediaStorageSOPInstanceUID == after.SOPInstanceUID != before.SOPInstanceUID
    assert after.SeriesInstanceUID == before.SeriesInstanceUID
    assert after.ImageType == ["DERIVED", "PRIMARY", "SINGLE PLANE"]
    assert after.DerivationCodeSequence[0].CodeValue == "113047"
    assert after.SourceImageSequence[0].ReferencedSOPInstanceUID == before.SOPInstanceUID
    assert "LossyImageCompression" not in after
    assert compress(source, tmp_path)[0].result_sop_instance_uid == after.SOPInstanceUID
    assert compress(source, tmp_path, segmentation="paper")[0].result_sop_instance_uid != after.SOPInstanceUID


def test_a_result_is_not_suppressed_a_second_time(source, tmp_path):
    first, output, _ = compress(source, tmp_path, codec="rle")
    again, _, _ = compress(output.rename(tmp_path / "first.dcm"), tmp_path)
    assert (again.fidelity, again.result_sop_instance_uid) == ("lossless", first.result_sop_instance_uid)


@pytest.mark.parametrize(
    ("scene", "attributes", "options", "reason"),
    [
        ({"shape": Shape.NONE}, {}, {}, "no collimator edge"),
        ({}, {}, {"min_saving": "0.5"}, "would save"),
        ({}, {}, {"suppress": "false"}, "turned off"),
        ({}, {"Modality": "US"}, {}, "not a projection X-ray"),
        ({}, {"BitsStored": 10, "HighBit": 9}, {}, "high bits"),
        ({}, {"PerFrameFunctionalGroupsSequence": [Dataset()] * 3}, {}, "other than Enhanced XA"),
    ],
)
def test_when_in_doubt_it_codes_plainly_and_keeps_the_uid(tmp_path, scene, attributes, options, reason):
    path = write_run(tmp_path / "source.dcm", angiogram(**scene).frames, **attributes)
    report, output, mask = compress(path, tmp_path, **options)
    restore_file(output, tmp_path / "restored.dcm")
    assert (report.outcome, report.fidelity) == ("compressed", "lossless")
    assert report.result_sop_instance_uid == pydicom.dcmread(path).SOPInstanceUID
    assert reason in report.quality.suppression.reason
    assert (mask == 255).all()
    assert pydicom.dcmread(tmp_path / "restored.dcm").PixelData == pydicom.dcmread(path).PixelData


@pytest.mark.parametrize(
    ("convert", "attributes"),
    [
        (lambda frames: 4095 - frames, {"PhotometricInterpretation": "MONOCHROME1"}),
        (lambda frames: frames, {"PhotometricInterpretation": "MONOCHROME1"}),
        (lambda frames: 4095 - frames, {"PixelIntensityRelationshipSign": -1}),
        (lambda frames: frames.astype("i2") - 2048, {}),
        (lambda frames: frames.astype("i2"), {"bits": 16}),
        (lambda frames: frames, {"bits": 16}),
        (lambda frames: 4095 - frames, {"bits": 16, "PhotometricInterpretation": "MONOCHROME1"}),
        (lambda frames: (frames >> 4).astype("u1"), {"bits": 8}),
        (lambda frames: frames[:1], {}),
    ],
)
def test_the_shadow_is_found_in_any_pixel_format_and_keeps_its_shade(tmp_path, convert, attributes):
    frames, field = convert(angiogram().frames), angiogram().field
    report, output, mask = compress(write_run(tmp_path / "source.dcm", frames, **attributes), tmp_path)
    result = restored(output)
    assert report.quality.suppression.share > 0.3
    assert np.array_equal(result[:, field], frames[:, field])
    assert abs(result[0, 0, 0] - np.median(frames[:, mask == 0])) < 0.01 * np.ptp(frames)


def test_a_wrong_shutter_cuts_nothing(tmp_path):
    shutter = {
        "ShutterShape": "CIRCULAR",
        "CenterOfCircularShutter": [200, 200],
        "RadiusOfCircularShutter": 60,
    }
    report, _, mask = compress(write_run(tmp_path / "source.dcm", angiogram().frames, **shutter), tmp_path)
    assert report.quality.suppression.applied
    assert mask[angiogram().field].all()


def test_declared_shapes_are_one_based_row_first_and_intersect(tmp_path):
    path = write_run(
        tmp_path / "source.dcm",
        np.zeros((1, 8, 12), "u2"),
        ShutterShape=["RECTANGULAR", "CIRCULAR", "POLYGONAL"],
        ShutterLeftVerticalEdge=3,
        ShutterRightVerticalEdge=12,
        ShutterUpperHorizontalEdge=2,
        ShutterLowerHorizontalEdge=8,
        VerticesOfThePolygonalShutter=[1, 1, 1, 10, 4, 10, 4, 1],
    )
    with Instance(path) as instance:
        inside = np.argwhere(declared_field(instance, (8, 12)))
    assert (len(inside), *inside.min(axis=0), *inside.max(axis=0)) == (24, 1, 2, 3, 9)


@pytest.mark.parametrize("option", [{"t": "1"}, {"alpha": "0.5"}, {"w1": "0"}, {"ray_step_degrees": "nan"}])
def test_a_parameter_out_of_range_is_refused_by_name(option):
    with pytest.raises(OptionError, match=f"option {next(iter(option))}:"):
        profiles.recipe("angio", option)


def test_dcmtk_decodes_a_suppressed_result(source, tmp_path):
    report, output, _ = compress(source, tmp_path, codec="jpegls")
    run("dcmdjpls", output, tmp_path / "plain.dcm")
    field = angiogram().field
    assert report.transfer_syntax == syntaxes.JPEGLS_LOSSLESS
    assert np.array_equal(read_frames(tmp_path / "plain.dcm")[:, field], angiogram().frames[:, field])


def test_a_real_phantom_run_shrinks_and_dcmtk_gives_its_field_back(tmp_path):
    path = corpus("xray/ge_phantom_cine_1.dcm")
    report, output, _ = compress(path, tmp_path)
    run("dcmdjpls", output, tmp_path / "plain.dcm")
    shutter = np.s_[:, 5:506, 7:508]
    assert report.output_bytes < report.input_bytes
    assert np.array_equal(read_frames(tmp_path / "plain.dcm")[shutter], read_frames(path)[shutter])


@pytest.mark.parametrize("name", corpus_names("xray/*.dcm"))
def test_real_files_with_no_wide_noisy_shadow_are_not_changed(tmp_path, name):
    report, _, mask = compress(corpus(name), tmp_path, codecs="jpegls")
    assert report.fidelity == "lossless"
    assert (mask == 255).all()


def test_a_progressive_result_is_suppressed_standard_and_previewable(source, tmp_path):
    report, output, mask = compress(source, tmp_path, "angio-progressive")
    frames, kept = read_frames(output), mask == 255
    assert (report.fidelity, report.transfer_syntax) == (
        "diagnostically-lossless",
        syntaxes.JPEG2000_LOSSLESS,
    )
    assert np.array_equal(frames[:, kept], angiogram().frames[:, kept])
    with Instance(output) as instance:
        pixels = Pixels(instance)
        early = progressive.preview(pixels.coded(1)[:4000], pixels.stored)
    assert 0 < np.std(early - frames[1].astype(float)) < 0.1 * frames[1].std()


@pytest.mark.parametrize("shift", [0, 2048])
def test_gdcm_decodes_a_progressive_result_exactly(tmp_path, shift):
    frames = angiogram().frames.astype("i2" if shift else "u2") - shift
    path = write_run(tmp_path / "source.dcm", frames)
    report, output, _ = compress(path, tmp_path, "angio-progressive", suppress=False)
    run("gdcmconv", "--raw", output, tmp_path / "plain.dcm")
    assert (report.fidelity, report.quality.codec) == ("lossless", "jpeg2000")
    assert np.array_equal(read_frames(tmp_path / "plain.dcm"), frames)


@pytest.mark.parametrize("profile", ["angio", "angio-progressive"])
def test_a_run_that_is_already_lossy_jpeg_only_gets_better_tables(tmp_path, profile):
    report, _, mask = compress(corpus("xray/rubo_0002_coronary_96f.dcm"), tmp_path, profile)
    assert (report.quality.codec, report.fidelity, mask.min()) == ("jpeg", "lossless", 255)
    assert "already coded with loss" in report.reason
