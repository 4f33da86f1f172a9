"""Every syntax that is read, as other encoders write it."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest

from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers import decoders, installed
from tests.support.peers.decoders import by_pacspress, by_pydicom, compressed, restored
from workers.codecs import registry, rle, syntaxes
from workers.codecs.base import CodecError, PixelFormat
from workers.dicom.errors import UnreadablePixelsError
from workers.pipeline.models.report import Outcome

KINDS = {"8-bit": {"bits": 8}, "signed": {"bits": 12, "signed": True}, "colour": {"bits": 8, "samples": 3}}
LOSSLESS_WRITERS = [
    "dcmconv +tb",
    "dcmconv +td",
    "dcmcrle",
    "dcmcjpeg +e1",
    "dcmcjpeg +el",
    "dcmcjpls",
    "dcmcjpls +in +fs 1 -ot",
    "dcmcjpeg +el +sv 7 +fs 1 -ot",
    "gdcmconv --jpeg",
    "gdcmconv --j2k",
    "gdcmconv --jpegls",
    "gdcmconv --rle",
]


def written_by(command, tmp_path, frames, **described):
    installed.run(
        *command.split(), write_instance(tmp_path / "plain.dcm", frames, **described), tmp_path / "in.dcm"
    )
    return tmp_path / "in.dcm"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("command", LOSSLESS_WRITERS)
def test_lossless_files_of_other_toolkits_give_their_values(command, kind, tmp_path):
    if "+in" in command and kind == "colour":
        command = command.replace("+in", "+is")
    frames = picture(3, 45, 67, **KINDS[kind])
    source = written_by(command, tmp_path, frames, BitsStored=KINDS[kind]["bits"])

    assert np.array_equal(by_pacspress(source), frames)
    assert np.array_equal(by_pydicom(restored(source)), frames)
    assert compressed(source, codec="rle")[0].outcome is Outcome.COMPRESSED


@pytest.mark.parametrize(
    ("command", "kind"), [("+eb", {"bits": 8}), ("+eb", KINDS["colour"]), ("+ee", {"bits": 12})]
)
def test_lossy_jpeg_decodes_as_it_does_in_dcmtk(command, kind, tmp_path):
    source = written_by(f"dcmcjpeg {command}", tmp_path, picture(2, 45, 67, **kind), BitsStored=kind["bits"])
    installed.run("dcmdjpeg", source, tmp_path / "theirs.dcm")

    assert np.abs(by_pacspress(source).astype(int) - by_pydicom(tmp_path / "theirs.dcm")).max() <= 3


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (syntaxes.ENCAPSULATED_UNCOMPRESSED, np.ndarray.tobytes),
        (syntaxes.DEFLATED_FRAMES, lambda frame: zlib.compress(frame.tobytes(), wbits=-15)),
        (syntaxes.JPEG2000_LOSSLESS, lambda frame: imagecodecs.jpeg2k_encode(frame, codecformat="jp2")),
        (syntaxes.JPEGXL_LOSSLESS, lambda frame: imagecodecs.jpegxl_encode(frame, usecontainer=True)),
    ],
    ids=["encapsulated", "deflated frames", "JP2 boxes", "JPEG XL boxes"],
)
def test_rarer_wrappings_are_read(syntax, encode, tmp_path):
    frames = picture(2, 45, 67)

    assert np.array_equal(
        by_pacspress(write_coded(tmp_path / "in.dcm", frames, syntax, map(encode, frames))), frames
    )


@pytest.mark.parametrize("kind", ["8-bit", "colour"])
def test_repacked_jpeg_gives_back_its_codestreams_and_its_pixels(kind, tmp_path):
    source = written_by("dcmcjpeg +eb", tmp_path, picture(4, 90, 130, noise=6, **KINDS[kind]))
    report, result = compressed(source, codecs="jpegls,jpegxl")
    unpacked = restored(result, syntaxes.JPEG_BASELINE)

    assert (report.transfer_syntax, report.ratio > 1) == (syntaxes.JPEGXL_REPACKED, True)
    assert not decoders.new_errors(result, source)
    assert decoders.attributes(unpacked, ()) == decoders.attributes(source, ())
    assert np.array_equal(decoders.by_gdcm(restored(result)), by_pacspress(source))
    with pytest.raises(UnreadablePixelsError, match="cannot be restored"):
        restored(source, syntaxes.JPEG_BASELINE)


def test_jpeg_that_is_cut_short_is_not_painted_grey(tmp_path):
    frames = picture(bits=8)
    cut = imagecodecs.jpeg8_encode(frames[0])[:-100]
    with pytest.raises(CodecError, match="cut short"):
        by_pacspress(write_coded(tmp_path / "in.dcm", frames, syntaxes.JPEG_BASELINE, [cut]))


def decoded_after(codec, damage):
    frame, fmt = picture(1, 200, 200)[0], PixelFormat(200, 200, bits_allocated=16, bits_stored=12)
    encoder = registry.ENCODERS[codec](fmt)[0]
    with registry.codec_errors("decoding"):
        return registry.DECODERS[encoder.syntax].frame(damage(encoder.encode(frame)), fmt)


@pytest.mark.parametrize("codec", registry.ENCODERS)
@pytest.mark.parametrize("end_marker", [b"", b"\xff\xd9"])
@pytest.mark.parametrize("lost", [40, 5000])
def test_a_codestream_that_is_cut_short_is_an_error_and_not_a_picture(codec, end_marker, lost):
    with pytest.raises(CodecError):
        decoded_after(codec, lambda data: data[:-lost] + end_marker)


def test_an_error_in_the_middle_of_an_htj2k_frame_is_not_swallowed():
    with pytest.raises(CodecError, match="damaged"):
        decoded_after("htj2k", lambda data: data[:3000] + bytes(range(256)) * 20 + data[8120:])


def rle_frame(segment):
    return rle.decode(struct.pack("<16L", 1, 64, *[0] * 14) + segment, PixelFormat(1, 4))


@pytest.mark.parametrize("padding", [b"", b"\0", b"\x80", b"\xfe", b"\0\0"])
def test_an_rle_segment_may_end_in_any_padding(padding):
    assert rle_frame(b"\x03abcd" + padding).tobytes() == b"abcd"


@pytest.mark.parametrize("segment", [b"\x03abc", b"\x03ab", b"\xfea", b"\xfba"])
def test_an_rle_segment_of_the_wrong_length_is_not_mended_by_guessing(segment):
    with pytest.raises((CodecError, RuntimeError)):
        rle_frame(segment)
