"""Kinds of fault that users of other systems have reported: colour, false lossless, frames and labels."""

import io
import struct
from dataclasses import replace

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.encaps import encapsulate, get_frame

from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers import decoders
from tests.support.peers.decoders import attributes, by_pacspress, by_pydicom, compressed, restored
from workers.codecs import jpegxl, registry, syntaxes
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display
from workers.pipeline.models.report import Outcome

CODECS = list(registry.ENCODERS)
COLOUR = picture(1, 48, 64, samples=3, bits=8, noise=0) // np.array([1, 2, 5], np.uint8)


def jpeg(frame, **options):
    stream = io.BytesIO()
    Image.fromarray(frame).save(stream, "JPEG", quality=95, **options)
    return stream.getvalue()


def without_segment(data, marker):
    at = data.index(marker)
    return data[:at] + data[at + 2 + int.from_bytes(data[at + 2 : at + 4], "big") :]


def items(*values):
    return b"".join(struct.pack("<HHL", 0xFFFE, 0xE000, len(value)) + value for value in values)


def jpeg_ls(frame):
    return bytes(imagecodecs.jpegls_encode(frame))


class TestColour:
    @pytest.mark.parametrize(
        ("label", "stream"),
        [
            ("RGB", jpeg(COLOUR[0], subsampling=0)),
            ("RGB", without_segment(jpeg(COLOUR[0], subsampling=1), b"\xff\xe0")),
            ("YBR_FULL_422", jpeg(COLOUR[0], keep_rgb=True)),
            ("YBR_FULL_422", without_segment(jpeg(COLOUR[0], keep_rgb=True), b"\xff\xee")),
            ("YBR_FULL", without_segment(jpeg(COLOUR[0], subsampling=0), b"\xff\xe0")),
        ],
        ids=["JFIF", "subsampled", "Adobe marker", "component names", "only the label tells"],
    )
    def test_jpeg_keeps_its_colours_whatever_its_label_says(self, label, stream, tmp_path):
        source = write_coded(
            tmp_path / "in.dcm", COLOUR, syntaxes.JPEG_BASELINE, [stream], PhotometricInterpretation=label
        )
        plain = restored(source)

        assert pydicom.dcmread(plain).PhotometricInterpretation == "RGB"
        assert np.abs(by_pydicom(plain).astype(int) - COLOUR).max() <= 6

    def test_lossy_jpeg_under_a_lossless_syntax_is_kept(self, tmp_path):
        source = write_coded(
            tmp_path / "in.dcm",
            COLOUR,
            syntaxes.JPEG_LOSSLESS_SV1,
            [jpeg(COLOUR[0])],
            PhotometricInterpretation="YBR_FULL",
        )
        report, _ = compressed(source, codec="rle")

        assert report.outcome is Outcome.KEPT
        assert "lossy JPEG" in report.reason

    @pytest.mark.parametrize(
        ("syntax", "stream"),
        [
            (syntaxes.JPEGLS_LOSSLESS, jpeg_ls(COLOUR[0])),
            (syntaxes.JPEG2000_LOSSLESS, imagecodecs.jpeg2k_encode(COLOUR[0], codecformat="j2k")),
        ],
        ids=["JPEG-LS", "JPEG 2000"],
    )
    def test_compressed_data_tagged_planar_is_not_scrambled(self, syntax, stream, tmp_path):
        source = write_coded(tmp_path / "in.dcm", COLOUR, syntax, [stream], PlanarConfiguration=1)

        assert np.array_equal(by_pydicom(restored(source)), COLOUR)

    def test_ybr_is_never_converted_to_rgb(self, tmp_path):
        source = write_instance(tmp_path / "in.dcm", COLOUR, PhotometricInterpretation="YBR_FULL")
        report, result = compressed(source, codec="jpeg2000")

        assert (report.transfer_syntax, report.reason) == (syntaxes.RLE, "jpeg2000 cannot carry these pixels")
        assert pydicom.dcmread(result).PhotometricInterpretation == "YBR_FULL"
        assert np.array_equal(by_pydicom(result), COLOUR)

    @pytest.mark.parametrize("codec", ["auto", "jpeg2000", "htj2k", "jpegxl"])
    def test_a_segmented_16_bit_palette_and_its_indices_survive(self, codec, tmp_path):
        indices = picture(bits=16)
        ramp = np.array([0, 1, 0, 1, 0xFFFF, 0xFFFF], "<u2").tobytes()  # one entry, then a line to the top
        tables = {}
        for colour in ("Red", "Green", "Blue"):
            tables[f"{colour}PaletteColorLookupTableDescriptor"] = [0, 0, 16]
            tables[f"Segmented{colour}PaletteColorLookupTableData"] = ramp
        source = write_instance(
            tmp_path / "in.dcm", indices, PhotometricInterpretation="PALETTE COLOR", **tables
        )
        report, result = compressed(source, codec=codec)

        assert report.transfer_syntax != syntaxes.JPEGXL_LOSSLESS
        assert attributes(result, {"PixelData"}) == attributes(source, {"PixelData"})
        assert np.array_equal(by_pydicom(result), indices)
        with Instance(result) as instance:
            pixels = Pixels(instance)
            assert np.array_equal(Display(pixels).picture(pixels[0])[..., 1], indices[0] >> 8)


@pytest.mark.parametrize("codec", CODECS)
class TestFalseLossless:
    def test_8_bits_stored_in_16_allocated_stay_words(self, codec, tmp_path):
        frames = picture(bits=8).astype(np.uint16)
        _, result = compressed(write_instance(tmp_path / "in.dcm", frames, BitsStored=8), codec=codec)

        assert pydicom.dcmread(restored(result)).PixelData == frames.tobytes()

    @pytest.mark.parametrize("signed", [False, True])
    def test_an_overlay_in_the_high_bits_survives(self, codec, signed, tmp_path):
        frames = picture(2, bits=12)
        frames[1, 10:20, 30] |= 1 << 14
        source = write_instance(tmp_path / "in.dcm", frames, BitsStored=12, PixelRepresentation=int(signed))
        made = pydicom.dcmread(source)
        made.add_new(0x60000100, "US", 16)
        made.add_new(0x60000102, "US", 14)
        made.save_as(source)
        _, result = compressed(source, codec=codec)

        assert pydicom.dcmread(restored(result)).PixelData == frames.tobytes()

    def test_values_in_the_top_of_the_word_survive(self, codec, tmp_path):
        frames = picture(bits=12) << 4
        _, result = compressed(
            write_instance(tmp_path / "in.dcm", frames, BitsStored=12, HighBit=15), codec=codec
        )

        assert pydicom.dcmread(restored(result)).PixelData == frames.tobytes()

    @pytest.mark.parametrize("extended_rows", [0, 20])
    def test_negative_values_with_clear_high_bits_stay_negative(self, codec, extended_rows, tmp_path):
        values = picture(1, 96, 200, bits=12, signed=True)
        words = values & 0x0FFF
        words[:, 96 - extended_rows :] = values[:, 96 - extended_rows :]
        source = write_instance(tmp_path / "in.dcm", words, BitsStored=12)
        _, result = compressed(source, codec=codec)

        assert np.array_equal(by_pydicom(source), values)
        assert np.array_equal(by_pydicom(restored(result)), values)
        if codec != "jpegxl":
            assert np.array_equal(by_pydicom(result), values)
        if codec == "jpegls":
            assert np.array_equal(decoders.by_dcmtk(result) & 0x0FFF, values & 0x0FFF)
            assert np.array_equal(decoders.by_gdcm(result) & 0x0FFF, values & 0x0FFF)

    def test_values_past_an_understated_bits_stored_are_not_wrapped(self, codec, tmp_path):
        hounsfield = picture(2, 96, 200, bits=12).astype(np.int16) - 1024
        _, result = compressed(write_instance(tmp_path / "in.dcm", hounsfield, BitsStored=12), codec=codec)

        assert pydicom.dcmread(restored(result)).PixelData == hounsfield.tobytes()

    def test_noise_that_grows_is_kept_unless_the_codec_is_named(self, codec, tmp_path):
        noise = np.random.default_rng(0).integers(0, 1 << 16, (1, 300, 300), np.uint16)
        source = write_instance(tmp_path / "in.dcm", noise)
        report, result = compressed(source, codecs=codec)

        assert (report.outcome, report.reason) == (Outcome.KEPT, f"{codec} did not make it smaller")
        assert not result.exists()
        report, result = compressed(source, codec=codec)
        assert report.ratio <= 1
        assert np.array_equal(by_pacspress(result), noise)


def one_value_off(encode, frame):
    changed = frame.copy()
    changed[-1, -1] ^= 1
    return encode(changed)


def refuse(_encode, _frame):
    raise RuntimeError("out of order")


FAULTS = {
    "blank": lambda encode, frame: encode(np.zeros_like(frame)),
    "one value off": one_value_off,
    "cut short": lambda encode, frame: encode(frame)[:-40],
    "a row short": lambda encode, frame: encode(frame[1:]),
    "nothing": lambda encode, frame: b"",
    "an error": refuse,
}


def break_codec(monkeypatch, codec, fault):
    sound = registry.ENCODERS[codec]

    def faulty(fmt):
        return [replace(e, encode=lambda frame, encode=e.encode: fault(encode, frame)) for e in sound(fmt)]

    monkeypatch.setitem(registry.ENCODERS, codec, faulty)


class TestFaultyEncoder:
    @pytest.mark.parametrize("fault", FAULTS)
    @pytest.mark.parametrize("codec", CODECS)
    def test_verification_catches_it_and_another_codec_steps_in(self, codec, fault, tmp_path, monkeypatch):
        frames = picture(3)
        break_codec(monkeypatch, codec, FAULTS[fault])
        report, result = compressed(write_instance(tmp_path / "in.dcm", frames), codec=codec)

        assert report.outcome is Outcome.COMPRESSED
        assert report.quality.codec != codec
        assert report.reason.startswith(f"{codec} was rejected")
        assert np.array_equal(by_pydicom(result), frames)

    def test_a_fault_in_the_last_frame_alone_is_caught(self, tmp_path, monkeypatch):
        frames = picture(9)

        def fault(encode, frame):
            return one_value_off(encode, frame) if np.array_equal(frame, frames[-1]) else encode(frame)

        break_codec(monkeypatch, "jpegls", fault)
        report, _ = compressed(write_instance(tmp_path / "in.dcm", frames), codec="jpegls")

        assert "frame 9 did not decode" in report.reason

    def test_with_no_sound_codec_the_instance_is_kept(self, tmp_path, monkeypatch):
        for codec in CODECS:
            break_codec(monkeypatch, codec, FAULTS["blank"])
        report, result = compressed(write_instance(tmp_path / "in.dcm"))

        assert (report.outcome, report.quality.verified_frames) == (Outcome.KEPT, 0)
        assert not result.exists()

    def test_a_repacker_that_changes_the_jpeg_is_caught(self, tmp_path, monkeypatch):
        repack = jpegxl.repack
        monkeypatch.setattr(jpegxl, "repack", lambda _, *rest: repack(jpeg(COLOUR[0] // 2), *rest))
        source = write_coded(tmp_path / "in.dcm", COLOUR, syntaxes.JPEG_BASELINE, [jpeg(COLOUR[0])])
        report, _ = compressed(source, codec="jpegxl")

        assert report.outcome is Outcome.KEPT
        assert "did not unpack" in report.reason


class TestFrames:
    LOOP = picture(3, 33, 35, bits=8)

    def loop_of(self, tmp_path, value, syntax=syntaxes.JPEGLS_LOSSLESS):
        return write_coded(tmp_path / "in.dcm", self.LOOP, syntax, value)

    @pytest.mark.parametrize("codec", CODECS)
    def test_an_odd_sized_8_bit_loop_does_not_drift(self, codec, tmp_path):
        _, result = compressed(write_instance(tmp_path / "in.dcm", self.LOOP), codec=codec)

        assert pydicom.dcmread(restored(result)).PixelData == self.LOOP.tobytes() + b"\0"

    def test_odd_length_fragments_are_read_and_never_written(self, tmp_path):
        odd = [data + bytes(1 - len(data) % 2) for data in map(jpeg_ls, self.LOOP)]
        source = self.loop_of(tmp_path, items(b"", odd[0] + b"\0", *odd[1:]))
        _, result = compressed(source, codec="jpeg2000")
        value = pydicom.dcmread(result).PixelData

        assert np.array_equal(by_pydicom(result), self.LOOP)
        assert all(len(get_frame(value, index)) % 2 == 0 for index in range(3))

    @pytest.mark.parametrize("table", [(), (0, 0, 0), (0, 10, 20), (8, 1 << 31, 4), (0,)])
    @pytest.mark.parametrize("pieces", [1, 3])
    def test_frames_are_found_whatever_the_offset_table_says(self, table, pieces, tmp_path):
        fragments = encapsulate(list(map(jpeg_ls, self.LOOP)), pieces, has_bot=False)[8:]
        source = self.loop_of(tmp_path, items(struct.pack(f"<{len(table)}L", *table)) + fragments)

        assert np.array_equal(by_pacspress(source), self.LOOP)

    def test_the_offset_table_parts_fragments_that_have_no_markers(self, tmp_path):
        value = encapsulate([imagecodecs.jpegxl_encode(frame) for frame in self.LOOP], 2)

        assert np.array_equal(
            by_pacspress(self.loop_of(tmp_path, value, syntaxes.JPEGXL_LOSSLESS)), self.LOOP
        )

    @pytest.mark.parametrize("held", [2, 4])
    def test_fewer_or_more_frames_than_the_header_names_are_kept(self, held, tmp_path):
        report, _ = compressed(self.loop_of(tmp_path, [jpeg_ls(self.LOOP[0])] * held), codec="jpeg2000")

        assert report.outcome is Outcome.KEPT
        assert "3 frames that the header names" in report.reason

    def test_uncompressed_data_past_the_last_frame_is_not_dropped(self, tmp_path):
        report, _ = compressed(write_instance(tmp_path / "in.dcm", picture(3), NumberOfFrames=2))

        assert report.outcome is Outcome.KEPT

    def test_a_stale_extended_offset_table_is_removed(self, tmp_path):
        tables = {"ExtendedOffsetTable": bytes(24), "ExtendedOffsetTableLengths": bytes(24)}
        source = write_coded(
            tmp_path / "in.dcm", self.LOOP, syntaxes.JPEGLS_LOSSLESS, map(jpeg_ls, self.LOOP), **tables
        )
        _, result = compressed(source, codec="rle")

        assert np.array_equal(by_pydicom(result), self.LOOP)

    def test_one_bit_data_is_kept_and_its_frames_need_not_end_on_a_byte(self, tmp_path):
        bits = self.LOOP & 1
        packed = np.packbits(bits.ravel(), bitorder="little").tobytes()
        source = write_instance(tmp_path / "in.dcm", bits, BitsAllocated=1, BitsStored=1, PixelData=packed)
        report, _ = compressed(source)

        assert report.outcome is Outcome.KEPT
        assert "1-bit" in report.reason
        assert np.array_equal(by_pacspress(source), bits)


class TestLabels:
    GREY = picture(1, 96, 96, bits=8)
    EARLIER = (
        ("LossyImageCompression", "01"),
        ("LossyImageCompressionRatio", "7.5"),
        ("LossyImageCompressionMethod", "ISO_15444_1"),
    )

    def test_lossless_coding_adds_no_lossy_label(self, tmp_path):
        _, result = compressed(write_instance(tmp_path / "in.dcm"))

        assert "LossyImageCompression" not in pydicom.dcmread(result)

    def test_earlier_lossy_labels_outlive_lossless_coding(self, tmp_path):
        source = write_instance(tmp_path / "in.dcm", **dict(self.EARLIER))
        _, result = compressed(source)

        assert attributes(result) == attributes(restored(result)) == attributes(source)

    def test_a_lossy_step_appends_its_measured_ratio(self, tmp_path):
        loop = picture(8, 96, 128, bits=8)
        source = write_instance(
            tmp_path / "in.dcm",
            loop,
            Modality="US",
            SOPClassUID=pydicom.uid.UltrasoundMultiFrameImageStorage,
            **dict(self.EARLIER),
        )
        made = pydicom.dcmread(compressed(source, "ultrasound-h264", min_psnr=0)[1])
        earlier, added = made.LossyImageCompressionRatio

        assert (earlier, made.LossyImageCompressionMethod) == (7.5, ["ISO_15444_1", "ISO_14496_10"])
        assert added == pytest.approx(loop.nbytes / len(made.PixelData), rel=0.05)

    @pytest.mark.parametrize(
        ("syntax", "stream", "method"),
        [
            (syntaxes.JPEG_BASELINE, jpeg(GREY[0]), "ISO_10918_1"),
            (syntaxes.JPEGLS_NEAR_LOSSLESS, imagecodecs.jpegls_encode(GREY[0], level=2), "ISO_14495_1"),
            (syntaxes.JPEG2000, imagecodecs.jpeg2k_encode(GREY[0], 40, reversible=False), "ISO_15444_1"),
        ],
        ids=["JPEG", "JPEG-LS", "JPEG 2000"],
    )
    def test_loss_that_only_the_syntax_told_is_labelled_on_leaving_it(self, syntax, stream, method, tmp_path):
        source = write_coded(tmp_path / "in.dcm", self.GREY, syntax, [stream])

        assert "already coded with loss" in compressed(source, codecs="jpegls")[0].reason
        for path in (restored(source), compressed(source, codec="jpegls")[1]):
            made = pydicom.dcmread(path)
            assert (made.LossyImageCompression, made.LossyImageCompressionMethod) == ("01", method)
            assert made.LossyImageCompressionRatio == pytest.approx(self.GREY.nbytes / len(stream), rel=0.15)

    @pytest.mark.parametrize(
        ("syntax", "stream"),
        [
            (syntaxes.JPEGLS_NEAR_LOSSLESS, jpeg_ls(GREY[0])),
            (syntaxes.JPEG2000, imagecodecs.jpeg2k_encode(GREY[0], codecformat="j2k", reversible=True)),
            (syntaxes.HTJ2K, imagecodecs.htj2k_encode(GREY[0], reversible=True)),
        ],
        ids=["JPEG-LS", "JPEG 2000", "HTJ2K"],
    )
    def test_lossless_data_in_a_syntax_that_allows_loss_is_not_marked_lossy(self, syntax, stream, tmp_path):
        plain = restored(write_coded(tmp_path / "in.dcm", self.GREY, syntax, [stream]))

        assert "LossyImageCompression" not in pydicom.dcmread(plain)
        assert np.array_equal(by_pydicom(plain), self.GREY)
