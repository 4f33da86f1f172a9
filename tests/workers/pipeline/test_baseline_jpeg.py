"""`codec=jpeg`."""

import numpy as np
import pydicom
import pytest

from tests.support.inputs.codestreams import jpeg_ls, lossy_jpeg
from tests.support.inputs.instances import write_coded, write_instance
from tests.support.inputs.jpeg_writer import echo_loop, write_jpeg_loop
from tests.support.peers import installed
from tests.support.peers.decoders import attributes, by_gdcm, by_pydicom, compressed
from workers.codecs import registry, syntaxes
from workers.codecs.coefficients import image, optimising
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity, Outcome
from workers.sandbox import isolated
from workers.sandbox.process import Sandbox

LOOP, GREY = echo_loop(), echo_loop(colour=False)


def by_dcmtk(path):
    installed.run("dcmdjpeg", path, path.with_suffix(".dcmtk"))
    return pydicom.dcmread(path.with_suffix(".dcmtk")).PixelData


@pytest.mark.parametrize(
    ("loop", "options"),
    [(LOOP, {"subsampling": 1, "restart_marker_rows": 1}), (LOOP, {"subsampling": 2}), (GREY, {})],
)
def test_baseline_jpeg_shrinks_and_every_decoder_sees_the_same_pixels(loop, options, tmp_path):
    source = write_jpeg_loop(tmp_path / "in.dcm", loop, [lossy_jpeg(frame, **options) for frame in loop])
    report, result = compressed(source)

    assert (report.quality.codec, report.transfer_syntax) == ("jpeg", syntaxes.JPEG_BASELINE)
    assert (report.fidelity, report.reason, report.quality.verified_frames) == (Fidelity.LOSSLESS, None, 5)
    assert report.output_bytes < 0.95 * report.input_bytes
    assert attributes(result, {"PixelData"}) == attributes(source, {"PixelData"})
    for decode in (by_pydicom, by_gdcm, by_dcmtk):
        assert np.array_equal(decode(result), decode(source))


@pytest.mark.parametrize("profile", ["lossless", "angio"])
@pytest.mark.parametrize("options", [{"codecs": "jpegls,jpeg"}, {"codec": "jpeg"}])
def test_no_pixel_codec_is_tried_on_baseline_jpeg(profile, options, tmp_path, monkeypatch):
    monkeypatch.setitem(registry.ENCODERS, "jpegls", lambda _: pytest.fail("JPEG-LS was tried"))
    source = write_jpeg_loop(tmp_path / "in.dcm", GREY, Modality="XA")

    assert compressed(source, profile, **options)[0].quality.codec == "jpeg"


def test_a_list_of_codecs_without_it_leaves_jpeg_as_it_came(tmp_path):
    report, _ = compressed(write_jpeg_loop(tmp_path / "in.dcm", LOOP), codecs="jpegls,jpeg2000,rle")

    assert report.outcome is Outcome.KEPT


def test_tables_that_are_optimal_already_are_kept(tmp_path):
    _, once = compressed(write_jpeg_loop(tmp_path / "in.dcm", LOOP))
    report, _ = compressed(once.rename(tmp_path / "again.dcm"))

    assert (report.outcome, report.reason) == (Outcome.KEPT, "jpeg did not make it smaller")


@pytest.mark.parametrize(("model", "codec"), [("MONOCHROME2", "jpegxl"), ("MONOCHROME1", "jpeg")])
def test_repacking_comes_first_where_it_is_allowed_and_legal(model, codec, tmp_path):
    loop = echo_loop(1, 256, 256, colour=False)
    source = write_jpeg_loop(tmp_path / "in.dcm", loop, PhotometricInterpretation=model)

    assert compressed(source, codecs="jpeg,jpegxl")[0].quality.codec == codec


def test_other_sources_are_coded_as_if_it_were_not_named(tmp_path):
    plain = write_instance(tmp_path / "plain.dcm")
    coded = [jpeg_ls(frame, level=3) for frame in GREY]
    lossy = write_coded(tmp_path / "lossy.dcm", GREY, syntaxes.JPEGLS_NEAR_LOSSLESS, coded)

    assert compressed(plain, codec="jpeg", codecs="jpegls,jpeg")[0].quality.codec == "jpegls"
    assert compressed(plain, codecs="jpeg")[0].outcome is Outcome.KEPT
    assert compressed(lossy, codec="jpeg")[0].outcome is Outcome.KEPT


@pytest.mark.parametrize(
    "spoil",
    [lambda data: data[:-300] + data[-2:], lambda data: data + b"a second picture may follow"],
    ids=["damaged", "surplus"],
)
def test_a_frame_that_is_not_sound_keeps_the_instance(spoil, tmp_path):
    coded = [lossy_jpeg(frame) for frame in LOOP]
    coded[3] = spoil(coded[3])

    assert compressed(write_jpeg_loop(tmp_path / "in.dcm", LOOP, coded))[0].outcome is Outcome.KEPT


def test_a_changed_coefficient_is_caught_even_where_no_pixel_shows_it(tmp_path, monkeypatch):
    def faulty(data):
        parsed = image.read(data)
        parsed.blocks[0, 63] += 1
        return image.write(parsed)

    monkeypatch.setattr(optimising, "optimise", faulty)
    flat = np.full((1, 16, 16), 100, np.uint8)
    source = write_jpeg_loop(tmp_path / "in.dcm", flat, [lossy_jpeg(flat[0], quality=100)])
    report, _ = compressed(source, codec="jpeg")

    assert (report.outcome, report.reason) == (
        Outcome.KEPT,
        "frame 1 does not have the coefficients of its source",
    )


def test_compiling_is_not_taken_for_a_hang(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    source, recipe = (
        write_jpeg_loop(tmp_path / "in.dcm", LOOP),
        profiles.recipe("lossless", {"stall_seconds": 1}),
    )
    with Sandbox() as sandbox:
        report = isolated.compress(sandbox, source, tmp_path / "out.dcm", recipe)

    assert (report.outcome, report.reason) == (Outcome.COMPRESSED, None)
