"""Real files from scanners and toolkits."""

import numpy as np
import pydicom
import pytest

from tests.support.peers import decoders, installed
from tests.support.peers.decoders import attributes, compressed, new_errors, restored
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.pipeline.models.report import Fidelity, Outcome

SMALL_BYTES = 1 << 20


@pytest.mark.parametrize("name", installed.corpus_names())
def test_every_file_is_kept_or_compressed_with_nothing_lost(name, tmp_path):
    source = installed.corpus(name)
    report, result = compressed(source, folder=tmp_path)

    assert report.fidelity is Fidelity.LOSSLESS
    if report.outcome is Outcome.KEPT:
        assert report.reason
        assert not result.exists()
        return
    assert report.outcome is Outcome.COMPRESSED
    assert report.reason is None
    assert result.stat().st_size < source.stat().st_size
    assert attributes(result) == attributes(source)
    assert not new_errors(result, source)
    last = report.quality.verified_frames - 1
    # GDCM aborts on the source that has an overlay in its high bits.
    overlay = "overlay_in_high_bits" in name
    assert np.array_equal(decoders.by_pydicom(result, last), decoders.by_pydicom(source, last))
    if report.output_bytes < SMALL_BYTES and not overlay:
        stored = (1 << pydicom.dcmread(result).BitsStored) - 1
        lossy = report.transfer_syntax == syntaxes.JPEG_BASELINE  # whose decoders round differently
        expected = decoders.by_gdcm(source, tmp_path) if lossy else decoders.by_pydicom(source)
        assert not ((decoders.by_gdcm(result) ^ expected).astype(int) & stored).any()


@pytest.mark.parametrize("name", installed.corpus_names())
def test_every_file_is_restored_for_every_toolkit(name, tmp_path):
    source = installed.corpus(name)
    plain = restored(source, folder=tmp_path)

    assert pydicom.dcmread(plain).file_meta.TransferSyntaxUID == syntaxes.EXPLICIT_LITTLE
    installed.run("dcmdump", "-q", "+P", "SOPInstanceUID", plain)
    with Instance(plain) as instance:
        assert instance.sop_instance_uid == pydicom.dcmread(source, force=True).SOPInstanceUID
        if PIXEL_DATA in instance:
            first = Pixels(instance)[0]
            assert np.array_equal(
                decoders.by_pydicom(plain, 0, correct_unused_bits="high_bits" not in name), first
            )
            installed.run("gdcminfo", plain)
    plain.unlink()


@pytest.mark.parametrize(
    "name",
    [
        "other/jpeg_fragmented_no_offset_table.dcm",
        "ultrasound/cine_agilent_10f_jpeg.dcm",
    ],
)
def test_jpeg_loops_shrink_when_repacked_and_come_back_bit_for_bit(name, tmp_path):
    source = installed.corpus(name)
    report, result = compressed(source, folder=tmp_path, codecs="jpegls,jpegxl")

    assert (report.outcome, report.transfer_syntax) == (Outcome.COMPRESSED, syntaxes.JPEGXL_REPACKED)
    with Instance(source) as before, Instance(restored(result, syntaxes.JPEG_BASELINE)) as after:
        old, new = Pixels(before), Pixels(after)
        assert [new.coded(n) for n in range(len(new))] == [old.coded(n) for n in range(len(old))]


@pytest.mark.parametrize(
    ("profile", "name"),
    [
        ("lossless-fast", "xray/siemens_carm_21.dcm"),
        ("lossless-fast", "ultrasound/still_ge_wg04_US1.dcm"),
        ("lossless-fast", "ultrasound/still_ge_vingmed_palette.dcm"),
        ("angio", "xray/ge_phantom_cine_7.dcm"),
        ("angio-progressive", "xray/ge_phantom_cine_7.dcm"),
        ("ultrasound", "ultrasound/cine_acuson_8f_rgb_native.dcm"),
        ("ultrasound-h264", "ultrasound/cine_acuson_8f_rgb_native.dcm"),
        ("ultrasound-stream", "ultrasound/cine_acuson_8f_rgb_native.dcm"),
    ],
)
def test_no_profile_adds_an_error_that_the_validator_finds(profile, name, tmp_path):
    source = installed.corpus(name)
    report, result = compressed(source, profile, tmp_path, min_psnr=0)

    assert (report.outcome, report.fell_back) == (Outcome.COMPRESSED, False)
    assert not new_errors(result, source)
    assert not new_errors(restored(result), source)
