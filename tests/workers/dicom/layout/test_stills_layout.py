"""Coded frames that contradict their data set."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate

from tests.support.inputs import codestreams
from tests.support.inputs.codestreams import jpeg_2000, jpeg_ls, lossless_jpeg, lossy_jpeg
from tests.support.inputs.instances import picture, write_coded
from tests.support.peers import decoders, installed
from tests.support.peers.decoders import by_pacspress, by_pydicom, compressed, restored
from workers.codecs import registry, syntaxes
from workers.codecs.base import CodecError, PixelFormat
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.models.report import Outcome

LOOP = picture(3, 72, 96, bits=8, noise=1)
RGB, YBR = codestreams.doppler()
JFIF = b"\xff\xe0\0\x10JFIF\0\1\1\0\0\1\0\1\0\0"
JPEG_FAMILY = {
    syntaxes.JPEG_LOSSLESS_SV1: lossless_jpeg,
    syntaxes.JPEGLS_LOSSLESS: jpeg_ls,
    syntaxes.JPEG2000_LOSSLESS: jpeg_2000,
    syntaxes.HTJ2K_LOSSLESS: lambda frame: imagecodecs.htj2k_encode(frame, reversible=True),
}
EXACT = JPEG_FAMILY | {
    syntaxes.RLE: registry.ENCODERS["rle"](PixelFormat(72, 96))[0].encode,
    syntaxes.JPEGXL_LOSSLESS: imagecodecs.jpegxl_encode,
    syntaxes.ENCAPSULATED_UNCOMPRESSED: np.ndarray.tobytes,
}


def kept_because(source):
    report, _ = compressed(source, codec="rle")
    assert report.outcome is Outcome.KEPT
    return report.reason


def omitted(source):
    with Instance(source) as instance:
        pixels = Pixels(instance)
        list(pixels)
        return pixels.omitted


class TestFrameCount:
    @pytest.mark.parametrize("named", [1, 2])
    @pytest.mark.parametrize("syntax", EXACT)
    def test_surplus_frames_are_kept_and_left_out_of_a_decompressed_copy(self, syntax, named, tmp_path):
        source = write_coded(tmp_path / "in.dcm", LOOP[:named], syntax, map(EXACT[syntax], LOOP))

        assert "holds 3 frames" in kept_because(source) == omitted(source)[0]
        assert np.array_equal(by_pydicom(restored(source, syntaxes.IMPLICIT_LITTLE)), LOOP[:named])

    def test_one_frame_too_few_is_corrected_and_more_are_an_error(self, tmp_path):
        coded = list(map(jpeg_ls, LOOP))
        source = write_coded(tmp_path / "in.dcm", LOOP, syntaxes.JPEGLS_LOSSLESS, coded, NumberOfFrames=4)
        assert np.array_equal(by_pydicom(restored(source)), LOOP)

        source = write_coded(tmp_path / "in.dcm", LOOP, syntaxes.JPEGLS_LOSSLESS, coded, NumberOfFrames=5)
        with pytest.raises(UnreadablePixelsError, match="holds 3 frames, not the 5"):
            restored(source)

    @pytest.mark.parametrize("fragments", [1, 2, 7])
    def test_fragments_that_pay_no_regard_to_frames_are_split_at_the_markers(self, fragments, tmp_path):
        value = encapsulate([b"".join(map(lossless_jpeg, LOOP))], fragments, has_bot=False)
        source = write_coded(tmp_path / "in.dcm", LOOP, syntaxes.JPEG_LOSSLESS_SV1, value)

        assert np.array_equal(by_pydicom(compressed(source, codec="jpegls")[1]), LOOP)

    @pytest.mark.parametrize("syntax", JPEG_FAMILY)
    def test_bytes_after_a_frame_are_never_dropped_unless_they_are_padding(self, syntax, tmp_path):
        first, second = (bytes(JPEG_FAMILY[syntax](frame)) for frame in LOOP[:2])
        source = write_coded(tmp_path / "in.dcm", LOOP[:1], syntax, [first + second])
        assert "no part of it" in kept_because(source) == omitted(source)[0]
        assert np.array_equal(by_pydicom(restored(source)), LOOP[:1])

        source = write_coded(tmp_path / "in.dcm", LOOP[:1], syntax, [first + bytes(500)])
        assert np.array_equal(by_pydicom(compressed(source, codec="rle")[1]), LOOP[:1])


class TestSize:
    @pytest.mark.parametrize("syntax", JPEG_FAMILY)
    def test_a_codestream_with_rows_and_columns_exchanged_is_compressed_as_the_header_says(
        self, syntax, tmp_path
    ):
        coded = [JPEG_FAMILY[syntax](frame.reshape(96, 72)) for frame in LOOP]
        source = write_coded(tmp_path / "in.dcm", LOOP, syntax, coded)

        assert np.array_equal(by_pydicom(restored(source)), LOOP)
        assert np.array_equal(by_pydicom(compressed(source, codec="rle")[1]), LOOP)
        with Instance(source) as instance:
            assert "coded as 96 x 72" in Pixels(instance).notes[0]

    @pytest.mark.parametrize("claim", [{"Rows": 96, "Columns": 72}, {"Rows": 70}, {"Columns": 128}])
    @pytest.mark.parametrize("syntax", JPEG_FAMILY)
    def test_a_header_of_the_wrong_size_is_corrected_on_decompression(self, syntax, claim, tmp_path):
        source = write_coded(tmp_path / "in.dcm", LOOP, syntax, map(JPEG_FAMILY[syntax], LOOP), **claim)

        assert "coded as 72 x 96" in kept_because(source)
        assert np.array_equal(by_pydicom(restored(source)), LOOP)

    def test_a_picture_that_fits_both_sizes_is_kept_and_decoded_as_dcmtk_does(self, tmp_path):
        noise = np.random.default_rng(0).integers(0, 256, (1, 72, 96), np.uint8)
        coded = [lossless_jpeg(noise.reshape(96, 72))]
        source = write_coded(tmp_path / "in.dcm", noise, syntaxes.JPEG_LOSSLESS_SV1, coded)
        installed.run("dcmdjpeg", source, tmp_path / "theirs.dcm")

        assert "fits both" in kept_because(source)
        assert np.array_equal(by_pydicom(restored(source)), by_pydicom(tmp_path / "theirs.dcm"))

    def test_a_size_that_the_coded_data_does_not_fill_is_an_error(self, tmp_path):
        taller = lossy_jpeg(LOOP[0]).replace(b"\x08\0\x48\0\x60", b"\x08\0\xc8\0\x60", 1)
        with pytest.raises(UnreadablePixelsError, match="damaged"):
            restored(write_coded(tmp_path / "in.dcm", LOOP[:1], syntaxes.JPEG_BASELINE, [taller]))

    def test_a_later_frame_of_another_size_is_an_error(self, tmp_path):
        coded = [jpeg_ls(LOOP[0]), jpeg_ls(LOOP[1]), jpeg_ls(LOOP[2, :60])]
        with pytest.raises(CodecError, match="60 x 96"):
            restored(write_coded(tmp_path / "in.dcm", LOOP, syntaxes.JPEGLS_LOSSLESS, coded))


class TestFormat:
    @pytest.mark.parametrize(
        ("coded", "described"), [(RGB, RGB[..., 1]), (RGB[..., 1], RGB)], ids=["colour", "grey"]
    )
    def test_lossy_jpeg_is_decoded_with_the_samples_that_it_has(self, coded, described, tmp_path):
        stream = lossy_jpeg(coded, subsampling=0)
        source = write_coded(tmp_path / "in.dcm", described[None], syntaxes.JPEG_BASELINE, [stream])
        plain = restored(source)

        assert "samples a pixel" in kept_because(source)
        assert np.abs(decoders.by_dcmtk(plain)[0].astype(int) - coded).mean() < 2
        assert ("PlanarConfiguration" in pydicom.dcmread(plain)) == (coded.ndim == 3)

    @pytest.mark.parametrize("claim", [{}, {"BitsStored": 12}, {"BitsAllocated": 12, "BitsStored": 12}])
    def test_values_too_wide_for_the_header_get_the_bits_that_they_need(self, claim, tmp_path):
        wide = picture(1, 72, 96)
        coded = [lossless_jpeg(wide[0], bitspersample=12)]
        source = write_coded(tmp_path / "in.dcm", LOOP[:1], syntaxes.JPEG_LOSSLESS_SV1, coded, **claim)

        assert "allocates" in kept_because(source)
        assert np.array_equal(by_pydicom(restored(source)), wide)

    @pytest.mark.parametrize(
        ("syntax", "encode", "flag"),
        [
            (syntaxes.JPEG_LOSSLESS_SV1, lossy_jpeg, "01"),
            (syntaxes.JPEG_PROGRESSIVE[1], lambda frame: lossy_jpeg(frame, progressive=True), "01"),
            (syntaxes.JPEG_EXTENDED, lossless_jpeg, None),
            (syntaxes.JPEGLS_LOSSLESS, jpeg_2000, None),
        ],
    )
    def test_a_frame_is_decoded_and_labelled_as_what_it_is(self, syntax, encode, flag, tmp_path):
        made = pydicom.dcmread(restored(write_coded(tmp_path / "in.dcm", LOOP, syntax, map(encode, LOOP))))

        assert made.get("LossyImageCompression") == flag
        assert np.abs(made.pixel_array.astype(int) - LOOP).max() <= (5 if flag else 0)


def with_jfif(frame):
    stream = lossless_jpeg(frame)
    return (
        stream[:2]
        + JFIF
        + stream[stream.index(b"\xff\xc3") :].replace(b"R\x11", b"\1\x11", 1).replace(b"\3R\0", b"\3\1\0", 1)
    )


def sycc(frame):
    return jpeg_2000(frame, codecformat="jp2", colorspace="SYCC", mct=False)


class TestColour:
    @pytest.mark.parametrize(
        ("syntax", "encode", "samples", "label", "true"),
        [
            (syntaxes.JPEG_LOSSLESS_SV1, with_jfif, YBR, "RGB", "YBR_FULL"),
            (syntaxes.JPEG_LOSSLESS_SV1, with_jfif, RGB, "RGB", "RGB"),
            (syntaxes.JPEG_LOSSLESS_SV1, lossless_jpeg, RGB, "YBR_FULL", "RGB"),
            (syntaxes.JPEG2000_LOSSLESS, sycc, YBR, "RGB", "YBR_FULL"),
            (syntaxes.JPEG2000_LOSSLESS, jpeg_2000, RGB, "YBR_FULL", "RGB"),
        ],
    )
    def test_markers_that_contradict_the_label_keep_the_instance(
        self, syntax, encode, samples, label, true, tmp_path
    ):
        described = {"PhotometricInterpretation": label}
        source = write_coded(tmp_path / "in.dcm", RGB[None], syntax, [encode(samples)], **described)
        plain = restored(source)

        assert "readers differ" in kept_because(source)
        assert pydicom.dcmread(plain).PhotometricInterpretation == true
        assert np.array_equal(by_pydicom(plain)[0], samples)

    @pytest.mark.parametrize(
        ("syntax", "encode"),
        [
            (syntaxes.JPEG2000_LOSSLESS, sycc),
            (syntaxes.JPEG2000_LOSSLESS, jpeg_2000),
            (syntaxes.JPEG_LOSSLESS, with_jfif),
        ],
    )
    def test_ybr_that_is_labelled_so_keeps_its_samples_and_its_label(self, syntax, encode, tmp_path):
        described = {"PhotometricInterpretation": "YBR_FULL"}
        source = write_coded(tmp_path / "in.dcm", YBR[None], syntax, [encode(YBR)], **described)

        for path in (restored(source), compressed(source, codec="rle")[1]):
            assert pydicom.dcmread(path).PhotometricInterpretation == "YBR_FULL"
            assert np.array_equal(by_pacspress(path)[0], YBR)

    def test_subsampled_jpeg_2000_comes_out_as_rgb_and_is_labelled_so(self, tmp_path):
        arguments = ("-c:v", "jpeg2000", "-pred", "1", "-pix_fmt", "yuv422p", "-vf", "scale=out_range=full")
        stream = codestreams.video(tmp_path, RGB[None], *arguments, container="rawvideo")
        described = {"PhotometricInterpretation": "YBR_FULL_422"}
        source = write_coded(tmp_path / "in.dcm", RGB[None], syntaxes.JPEG2000, [stream], **described)
        made = pydicom.dcmread(restored(source))

        assert "subsampled" in kept_because(source)
        assert made.PhotometricInterpretation == "RGB"
        assert np.abs(made.pixel_array.astype(int) - RGB).mean() < 3
