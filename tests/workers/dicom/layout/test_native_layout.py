"""Uncompressed pixel data whose length or colour model is unusual."""

import numpy as np
import pydicom
import pytest

from tests.support.inputs import codestreams
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers import decoders
from tests.support.peers.decoders import by_pacspress, by_pydicom, compressed, restored
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.models.report import Outcome

LOOP = picture(3, 33, 35, bits=8)
YBR = codestreams.doppler()[1][None]


def found(path):
    with Instance(path) as instance:
        pixels = Pixels(instance)
        return bool(pixels.notes), bool(pixels.omitted)


@pytest.mark.parametrize("zeros", [3, 129, LOOP[0].size - 2])
def test_zeros_after_the_last_frame_are_padding(zeros, tmp_path):
    source = write_instance(tmp_path / "in.dcm", LOOP, PixelData=LOOP.tobytes() + bytes(zeros))

    assert np.array_equal(by_pydicom(compressed(source)[1]), LOOP)
    assert found(source) == (True, False)


@pytest.mark.parametrize("profile", ["lossless", "archive", "angio", "ultrasound"])
@pytest.mark.parametrize(
    "surplus",
    [bytes(50) + b"\1" + bytes(50), bytes(LOOP[0].size), LOOP.tobytes()],
    ids=["a byte", "blank", "4D"],
)
def test_any_other_surplus_may_be_data_and_stays(surplus, profile, tmp_path):
    value = LOOP.tobytes() + surplus
    source = write_instance(tmp_path / "in.dcm", LOOP, PixelData=value)
    report, result = compressed(source, profile, codec="jpegls")
    outcome, stored = (Outcome.COMPRESSED, result) if profile == "archive" else (Outcome.KEPT, source)

    assert (report.outcome, "bytes after the last frame" in report.reason) == (outcome, True)
    assert found(source) == (False, True)
    assert pydicom.dcmread(restored(stored, syntaxes.IMPLICIT_LITTLE)).PixelData == value


def test_partial_range_422_is_read_and_comes_back_from_the_archive_byte_for_byte(tmp_path):
    pairs = np.tile(YBR, (4, 1, 1, 1)).reshape(-1, 2, 3)
    value = np.stack([pairs[:, 0, 0], pairs[:, 1, 0], pairs[:, 0, 1], pairs[:, 0, 2]], axis=1).tobytes()
    frames = np.tile(YBR, (4, 1, 1, 1))
    source = write_instance(
        tmp_path / "in.dcm", frames, PhotometricInterpretation="YBR_PARTIAL_422", PixelData=value
    )
    decoded = by_pacspress(source)

    assert np.array_equal(decoded[..., 0], frames[..., 0])
    assert np.array_equal(decoded[:, :, 1::2, 1:], frames[:, :, ::2, 1:])
    assert "colour model" in compressed(source)[0].reason
    made = pydicom.dcmread(restored(compressed(source, "archive")[1]))
    assert (made.PhotometricInterpretation, made.PixelData) == ("YBR_PARTIAL_422", value)


def test_full_size_pixels_under_a_422_label_are_read_as_they_are(tmp_path):
    source = write_instance(tmp_path / "in.dcm", YBR, PhotometricInterpretation="YBR_FULL_422")

    assert np.array_equal(by_pacspress(source), YBR)
    assert "full size" in compressed(source)[0].reason


def test_ybr_goes_into_jpeg_ls_only_where_that_codec_is_named(tmp_path):
    source = write_instance(
        tmp_path / "in.dcm", YBR, PhotometricInterpretation="YBR_FULL", PlanarConfiguration=1
    )

    assert compressed(source)[0].transfer_syntax == syntaxes.RLE
    report, result = compressed(source, codec="jpegls")
    made = pydicom.dcmread(result)
    assert (report.transfer_syntax, report.reason) == (syntaxes.JPEGLS_LOSSLESS, None)
    assert (made.PhotometricInterpretation, made.PlanarConfiguration) == ("YBR_FULL", 0)
    for read in (by_pydicom, decoders.by_dcmtk, decoders.by_gdcm):
        assert np.array_equal(read(result), YBR)
