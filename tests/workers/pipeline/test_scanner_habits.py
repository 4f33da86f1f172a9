"""Pixel data as scanners and old toolkits write it, which is decoded, compressed and labelled truly."""

import imagecodecs
import numpy as np
import pydicom
import pytest

from tests.support.inputs.codestreams import lossless_jpeg
from tests.support.inputs.instances import dataset, picture, write_coded, write_instance
from tests.support.inputs.jpeg_writer import lossless_in_bytes
from tests.support.peers.decoders import by_dcmtk, by_gdcm, by_pacspress, by_pydicom, compressed, restored
from workers.codecs import syntaxes
from workers.dicom.encodings import GE_BIG_ENDIAN_PIXELS
from workers.dicom.output.writing import file_header
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.restore import restore_file, rewrite_file


def rebuilds(source, tmp_path):
    restore_original(compressed(source, "archive")[1], tmp_path / "again.dcm")
    return (tmp_path / "again.dcm").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    "arithmetic", [("i1", -128), ("i1", 128), ("u1", 128, "i1"), ("u1", 128, "u1")], ids=str
)
def test_lossless_jpeg_that_was_computed_in_bytes_is_compressed_as_dcmtk_decodes_it(arithmetic, tmp_path):
    frames = picture(2, bits=8)
    frames[:, 20:30, 20:30], frames[:, 20:30, 30:40] = 255, 0
    coded = [lossless_in_bytes(frame, *arithmetic) for frame in frames]
    source = write_coded(tmp_path / "in.dcm", frames, syntaxes.JPEG_LOSSLESS_SV1, coded)
    report, result = compressed(source)

    assert report.outcome == "compressed"
    assert np.array_equal(by_dcmtk(source), frames)
    assert np.array_equal(by_pydicom(result), frames)


def test_the_unused_fields_of_a_lossless_scan_are_ignored(tmp_path):
    frames = picture(2)
    sound = [lossless_jpeg(frame, bitspersample=12) for frame in frames]
    ends = [data.index(b"\xff\xda") + 10 for data in sound]
    coded = [data[: end - 2] + b"\x3f\x10" + data[end:] for data, end in zip(sound, ends, strict=True)]
    source = write_coded(tmp_path / "in.dcm", frames, syntaxes.JPEG_LOSSLESS, coded, BitsStored=12)

    assert np.array_equal(by_gdcm(source), frames)
    assert np.array_equal(by_pydicom(compressed(source, codec="jpegls")[1]), frames)


def test_big_endian_pixels_of_ge_are_compressed_and_rebuilt(tmp_path):
    frames, source = picture(2), tmp_path / "in.dcm"
    made = dataset(frames, PixelData=frames.byteswap().tobytes())
    del made.file_meta
    made.save_as(source, implicit_vr=True, little_endian=True)
    header = file_header(made.SOPClassUID, made.SOPInstanceUID, GE_BIG_ENDIAN_PIXELS)
    source.write_bytes(header + source.read_bytes())

    assert np.array_equal(by_pydicom(compressed(source)[1]), frames)
    assert np.array_equal(by_pydicom(restored(source)), frames)
    assert rebuilds(source, tmp_path)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (syntaxes.JPEG_EXTENDED, lambda frame: imagecodecs.jpeg8_encode(frame, level=90, bitspersample=12)),
        (syntaxes.JPEG2000, lambda f: imagecodecs.jpeg2k_encode(f, 60, codecformat="j2k", bitspersample=12)),
    ],
    ids=["jpeg", "jpeg2000"],
)
def test_lossy_values_above_bits_stored_get_the_depth_of_their_codestream(syntax, encode, tmp_path):
    frames = picture(1, bits=10)
    frames[:, 21:37, 21:37] = 1023
    source = write_coded(tmp_path / "in.dcm", frames, syntax, map(encode, frames), BitsStored=10)
    report, result = compressed(source, codec="jpegls")

    assert "Bits Stored is corrected from 10" in report.repairs[0]
    for path in (result, restored(source)):
        assert (pydicom.dcmread(path).BitsStored, pydicom.dcmread(path).HighBit) == (12, 11)
        assert by_pydicom(path).max() > 1023
        assert by_pydicom(path)[0, 21:37, 21:37].min() > 900


@pytest.mark.parametrize("label", ["YBR_RCT", "YBR_ICT"])
def test_uncompressed_pixels_with_a_label_of_jpeg_2000_are_written_as_rgb(label, tmp_path):
    frames = picture(2, samples=3, bits=8)
    source = write_instance(tmp_path / "in.dcm", frames, PhotometricInterpretation=label)
    for write in (rewrite_file, restore_file):
        assert "labelled RGB" in write(source, tmp_path / "out.dcm").repairs[0]
        assert pydicom.dcmread(tmp_path / "out.dcm").PhotometricInterpretation == "RGB"
        assert np.array_equal(by_pydicom(tmp_path / "out.dcm"), frames)
    for codec, wanted in (("jpegls", "RGB"), ("jpeg2000", "YBR_RCT")):
        result = compressed(source, codec=codec)[1]
        assert pydicom.dcmread(result).PhotometricInterpretation == wanted
        assert np.array_equal(by_pydicom(result), frames)
    assert rebuilds(source, tmp_path)


def test_rows_that_are_padded_to_pairs_of_pixels_are_not_sheared(tmp_path):
    pairs = picture(2, 8, 8, samples=4, bits=8, noise=20)
    wanted = pairs[..., [0, 2, 3, 1, 2, 3]].reshape(2, 8, 16, 3)[:, :, :15]
    source = write_instance(
        tmp_path / "in.dcm", wanted, PhotometricInterpretation="YBR_FULL_422", PixelData=pairs.tobytes()
    )

    assert np.array_equal(by_pacspress(source), wanted)
    assert np.array_equal(by_pydicom(restored(source)), wanted)
    assert pydicom.dcmread(restored(source)).PhotometricInterpretation == "YBR_FULL"


@pytest.mark.parametrize("bits", [8, 12])
@pytest.mark.parametrize("profile", ["lossless", "angio-progressive"])
def test_an_overlay_in_the_high_bits_is_not_put_where_readers_would_show_it(bits, profile, tmp_path):
    values = picture(1, bits=bits).astype(np.uint16)
    words = values.copy()
    words[:, 10:20, 10:20] |= 1 << 13
    source = write_instance(tmp_path / "in.dcm", words, BitsStored=bits)
    report, _ = compressed(source, profile, codecs=["jpegls", "jpeg2000"])

    assert (report.outcome, "unused high bits" in report.reason) == ("kept", True)
    assert np.array_equal(by_pydicom(compressed(source, profile)[1]), values)
    assert rebuilds(source, tmp_path)
