"""Which codec is chosen, and what is kept."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from pydicom.dataset import Dataset

from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers.decoders import attributes, by_pydicom, compressed, restored
from workers.codecs import registry, syntaxes
from workers.dicom.errors import UnreadablePixelsError
from workers.pipeline import selection
from workers.pipeline.models.report import Outcome

NO_IMAGE = dict.fromkeys(["PixelData", "Rows", "Columns", "BitsAllocated"])
DEFAULT_CODECS = ("jpegls", "jpeg2000", "rle")


def grey_as_rgb():
    return picture(2, 300, 400, bits=8, noise=5)[..., None].repeat(3, axis=3)


def text_on_black():
    frames = np.zeros((1, 480, 640), np.uint8)
    frames[0, 30:60, 500:600] = np.random.default_rng(0).integers(0, 2, (30, 100)) * 255
    return frames


@pytest.mark.parametrize("make", [grey_as_rgb, text_on_black, lambda: picture(2, 400, 400, noise=30)])
def test_auto_comes_close_to_the_smallest_default_codec(make, tmp_path):
    source = write_instance(tmp_path / "in.dcm", make())
    sizes = [compressed(source, codec=codec)[0].output_bytes for codec in DEFAULT_CODECS]
    report, _ = compressed(source)

    assert report.quality.codec in DEFAULT_CODECS
    assert report.output_bytes <= min(1.03 * min(sizes), sizes[0])


def test_codecs_widens_the_choice(tmp_path):
    source = write_instance(tmp_path / "in.dcm", text_on_black())

    assert compressed(source, codecs="jpegls,jpeg2000,jpegxl")[0].quality.codec == "jpegxl"


def test_lossless_fast_writes_htj2k(tmp_path):
    report, _ = compressed(write_instance(tmp_path / "in.dcm"), "lossless-fast")

    assert report.transfer_syntax == syntaxes.HTJ2K_LOSSLESS


def test_a_losing_codec_sees_only_a_small_sample(tmp_path, monkeypatch):
    frames, seen, sound = picture(4, 512, 512, bits=8), [], registry.ENCODERS["rle"]

    def watched(fmt):
        return [replace(e, encode=lambda f, e=e: seen.append(f.size) or e.encode(f)) for e in sound(fmt)]

    monkeypatch.setitem(registry.ENCODERS, "rle", watched)
    compressed(write_instance(tmp_path / "in.dcm", frames))

    assert 0 < sum(seen) <= frames.size / 20


def test_a_misleading_sample_cannot_give_more_bytes_than_jpeg_ls(tmp_path, monkeypatch):
    frames = picture(2, 128, 128, bits=8)
    monkeypatch.setattr(selection, "ranked", lambda encoders, _: encoders[::-1])
    report, result = compressed(write_instance(tmp_path / "in.dcm", frames))

    assert report.quality.codec == "jpegls"
    assert np.array_equal(by_pydicom(result), frames)


@given(
    count=st.integers(1, 9),
    rows=st.sampled_from([1, 63, 200, 3000]),
    columns=st.sampled_from([1, 65, 700]),
    colour=st.booleans(),
)
def test_a_sample_of_any_shape_is_a_picture_of_bounded_size(count, rows, columns, colour):
    frame = np.zeros((rows, columns, 3) if colour else (rows, columns), np.uint8)
    taken = selection.sample([frame] * count)

    assert (taken.ndim, taken.dtype) == (frame.ndim, frame.dtype)
    assert 0 < taken.shape[0] * taken.shape[1] <= 1 << 20


@pytest.mark.parametrize(
    ("described", "reason"),
    [
        (NO_IMAGE | {"SOPClassUID": uid.BasicTextSRStorage, "ContentSequence": [Dataset()]}, "no image"),
        (
            NO_IMAGE | {"SOPClassUID": uid.EncapsulatedPDFStorage, "EncapsulatedDocument": bytes(900)},
            "no image",
        ),
        ({"PixelData": None, "BitsAllocated": 32, "FloatPixelData": bytes(4 * 64 * 64)}, "floating-point"),
        ({"BitsAllocated": 32, "PixelData": bytes(4 * 64 * 64)}, "32-bit"),
        ({"DigitalSignaturesSequence": [Dataset()]}, "signed"),
    ],
)
def test_what_no_codec_may_touch_is_kept_with_a_reason_and_restored_unchanged(described, reason, tmp_path):
    source = write_instance(tmp_path / "in.dcm", **described)
    report, result = compressed(source)

    assert (report.outcome, report.ratio) == (Outcome.KEPT, 1)
    assert reason in report.reason
    assert not result.exists()
    assert attributes(restored(source), ()) == attributes(source, ())


def test_an_unknown_syntax_is_kept_and_cannot_be_restored(tmp_path):
    unknown = "2.25.77"
    source = write_coded(tmp_path / "in.dcm", None, unknown, [b"private codec"])
    report, _ = compressed(source)

    assert (report.outcome, report.transfer_syntax) == (Outcome.KEPT, unknown)
    with pytest.raises(UnreadablePixelsError, match="no decoder"):
        restored(source)
