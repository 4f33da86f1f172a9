"""Whole files through each codec, read back by pacspress and by other people's decoders."""

import struct

import imagecodecs
import jpeg_ls
import numpy as np
import pydicom
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pydicom.encaps import get_frame

from tests.support.inputs.instances import picture, write_instance
from tests.support.peers import decoders
from tests.support.peers.decoders import attributes, compressed, new_errors, restored
from workers.codecs import jpegls, registry, syntaxes
from workers.codecs.base import PixelFormat
from workers.codecs.inspection import jpeg2000_markers
from workers.pipeline.models.report import Outcome

SYNTAXES = {
    "jpegls": syntaxes.JPEGLS_LOSSLESS,
    "jpeg2000": syntaxes.JPEG2000_LOSSLESS,
    "htj2k": syntaxes.HTJ2K_LOSSLESS,
    "htj2k-rpcl": syntaxes.HTJ2K_RPCL,
    "jpegxl": syntaxes.JPEGXL_LOSSLESS,
    "rle": syntaxes.RLE,
}
KINDS = {
    "8-bit": {"bits": 8},
    "10-bit": {"bits": 10},
    "16-bit": {"bits": 16},
    "signed 12-bit": {"bits": 12, "signed": True},
    "signed 16-bit": {"bits": 16, "signed": True},
    "colour": {"bits": 8, "samples": 3},
}
ONE_PIXEL = bytes(imagecodecs.htj2k_encode(np.zeros((1, 1), np.uint8), reversible=True, resolutions=5))
HTJ2K_LEVELS_ARE_CAPPED = jpeg2000_markers.read_header(ONE_PIXEL).decompositions == 0
"""Newer bindings halve a frame only until its shorter side is one pixel."""


@st.composite
def images(draw):
    """Frames, and the attributes that describe them."""
    model = draw(st.sampled_from(["MONOCHROME1", "MONOCHROME2", "RGB"]))
    allocated = draw(st.sampled_from([8, 16]))
    bits = draw(st.integers(1, allocated))
    signed = model != "RGB" and draw(st.booleans())
    shape = [draw(st.integers(1, most)) for most in (3, 70, 70)] + [3] * (model == "RGB")
    low = -(signed << (bits - 1))
    high = low + (1 << bits) - 1
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    values = {
        "noise": random.integers(low, high + 1, shape),
        "extremes": random.choice([low, high], shape),
        "flat": np.full(shape, random.choice([low, high])),
        "runs": np.sort(random.integers(low, min(high, low + 5) + 1, shape), axis=2),
    }[draw(st.sampled_from(["noise", "extremes", "flat", "runs"]))]
    described = {"BitsStored": bits, "PhotometricInterpretation": model}
    if model == "RGB":
        described["PlanarConfiguration"] = draw(st.integers(0, 1))
    return values.astype(f"{'i' if signed else 'u'}{allocated // 8}"), described


def test_every_codec_in_the_registry_is_covered_here():
    assert set(registry.ENCODERS) == set(SYNTAXES)


@pytest.mark.parametrize("codec", SYNTAXES)
@settings(max_examples=60)
@given(image=images())
def test_any_depth_sign_colour_and_size_comes_back_exactly(codec, image, tmp_path):
    frames, described = image
    if codec.startswith("htj2k") and HTJ2K_LEVELS_ARE_CAPPED:
        assume(min(frames.shape[1:3]) > 1)  # the next test has those
    source = write_instance(tmp_path / "in.dcm", frames, **described)
    report, result = compressed(source, codec=codec)

    assert (report.transfer_syntax, report.reason) == (SYNTAXES[codec], None)
    assert attributes(result) == attributes(source)
    assert np.array_equal(decoders.by_pydicom(restored(result)), frames)
    if codec != "jpegxl":
        assert np.array_equal(decoders.by_pydicom(result), frames)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 300), (1, 300, 1)])
@pytest.mark.parametrize("codec", ["htj2k", "htj2k-rpcl"])
def test_a_single_row_or_column_that_htj2k_may_miscode_keeps_its_pixels(codec, shape, tmp_path):
    """Newer bindings code it with no wavelet, and OpenJPH then loses the lowest value."""
    frames = np.zeros(shape, np.uint8)
    source = write_instance(tmp_path / "in.dcm", frames)
    report, result = compressed(source, codec=codec)

    if report.transfer_syntax != SYNTAXES[codec]:
        assert HTJ2K_LEVELS_ARE_CAPPED
        assert f"{codec} was rejected" in report.reason
    assert np.array_equal(decoders.by_pydicom(source if report.outcome is Outcome.KEPT else result), frames)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("codec", SYNTAXES)
def test_results_are_valid_and_other_toolkits_decode_them(codec, kind, tmp_path):
    frames = picture(2, 45, 67, **KINDS[kind])
    source = write_instance(tmp_path / "in.dcm", frames, BitsStored=KINDS[kind]["bits"])
    report, result = compressed(source, codec=codec)

    assert (report.outcome, report.quality.verified_frames) == (Outcome.COMPRESSED, 2)
    assert not new_errors(result, source)
    if codec in ("jpegls", "rle"):
        assert np.array_equal(decoders.by_dcmtk(result), frames)
    if codec in ("jpegls", "rle", "jpeg2000"):
        assert np.array_equal(decoders.by_gdcm(result), frames)


@pytest.mark.parametrize(("codec", "decoder"), [("jpeg2000", "jpeg2000"), ("jpegxl", "libjxl")])
@pytest.mark.parametrize(("kind", "pixel_format"), [("colour", "rgb24"), ("16-bit", "gray16le")])
def test_ffmpeg_decodes_the_codestream(codec, decoder, kind, pixel_format, tmp_path):
    frames = picture(1, 45, 67, **KINDS[kind])
    _, result = compressed(write_instance(tmp_path / "in.dcm", frames), codec=codec)

    assert np.array_equal(decoders.by_ffmpeg(result, decoder, pixel_format, frames.dtype), frames.ravel())


@pytest.mark.parametrize("model", ["RGB", "PALETTE COLOR"])
@pytest.mark.parametrize("codec", ["jpegls", "jpeg2000"])
def test_every_variant_that_auto_may_pick_is_read_by_gdcm_and_pydicom(codec, model, tmp_path, monkeypatch):
    frames = picture(2, 45, 67, bits=8, samples=3 if model == "RGB" else 1)
    tables = {
        f"{colour}PaletteColorLookupTable{part}": value
        for colour in ("Red", "Green", "Blue")
        for part, value in {"Descriptor": [256, 0, 16], "Data": bytes(512)}.items()
        if model != "RGB"
    }
    source = write_instance(tmp_path / "in.dcm", frames, PhotometricInterpretation=model, **tables)
    for variant in registry.ENCODERS[codec](PixelFormat(45, 67, frames[0, 0, 0].size, photometric=model)):
        monkeypatch.setitem(registry.ENCODERS, codec, lambda _, variant=variant: [variant])
        report, result = compressed(source, codec=codec)

        assert report.reason is None
        assert np.array_equal(decoders.by_pydicom(result), frames)
        assert np.array_equal(decoders.by_gdcm(result), frames)
        if codec == "jpegls":
            assert np.array_equal(decoders.by_dcmtk(result), frames)


def first_frame(tmp_path, frames, codec, **described):
    _, result = compressed(write_instance(tmp_path / "in.dcm", frames, **described), codec=codec)
    made = pydicom.dcmread(result)
    return made, get_frame(made.PixelData, 0)


@pytest.mark.parametrize("codec", ["jpeg2000", "htj2k", "htj2k-rpcl"])
def test_rgb_goes_through_the_colour_transform_and_is_labelled_so(codec, tmp_path):
    made, stream = first_frame(tmp_path, picture(bits=8, samples=3), codec, PlanarConfiguration=1)

    assert (made.PhotometricInterpretation, made.PlanarConfiguration) == ("YBR_RCT", 0)
    assert stream[stream.index(b"\xff\x52") + 8] == 1


@pytest.mark.parametrize("codec", ["jpeg2000", "htj2k"])
@pytest.mark.parametrize("signed", [False, True])
def test_a_bare_jpeg_2000_codestream_states_bits_stored_and_sign(codec, signed, tmp_path):
    _, stream = first_frame(tmp_path, picture(bits=11, signed=signed), codec, BitsStored=11)

    assert stream.startswith(b"\xff\x4f\xff\x51")
    assert stream[42] == signed << 7 | 10


@pytest.mark.parametrize("rows", [130] if HTJ2K_LEVELS_ARE_CAPPED else [8, 130])
def test_htj2k_rpcl_has_its_order_its_index_and_a_small_lowest_resolution(rows, tmp_path):
    _, stream = first_frame(tmp_path, picture(1, rows, 4200, bits=8), "htj2k-rpcl")
    header = stream[: stream.index(b"\xff\x90\x00\x0a")]
    order, _, _, levels = struct.unpack_from(">BHBB", header, header.index(b"\xff\x52") + 5)

    assert order == 2
    assert b"\xff\x55" in header
    assert 4200 / 2**levels <= 64


def test_jpeg_ls_states_bits_stored_and_has_no_spiff_header(tmp_path):
    _, stream = first_frame(tmp_path, picture(bits=10), "jpegls", BitsStored=10)

    assert stream[:7] == b"\xff\xd8\xff\xf7\x00\x0b\x0a"


@pytest.mark.parametrize("kind", KINDS)
def test_jpeg_ls_has_the_bytes_that_another_binding_of_charls_gives(kind):
    described = KINDS[kind]
    frame = picture(1, 33, 47, **described)[0]
    model = "RGB" if frame.ndim == 3 else "MONOCHROME2"
    fmt = PixelFormat(
        33, 47, frame[0, 0].size, 8 * frame.itemsize, described["bits"], "signed" in described, model
    )
    encoder, precision = jpegls.encoders(fmt)[0], fmt.bits_allocated if fmt.signed else fmt.precision
    theirs = jpeg_ls.encode_buffer(frame.tobytes(), 33, 47, fmt.samples, precision, 0, int(frame.ndim == 3))

    assert encoder.encode(frame) == theirs
