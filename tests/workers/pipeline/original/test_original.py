import base64
import re
import zlib
from hashlib import sha256
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate, generate_fragments

from tests.support.archive_format.original import read_original
from tests.support.inputs.angiograms import write_run
from tests.support.inputs.codestreams import jpeg_2000, jpeg_ls, lossless_jpeg
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.inputs.jpeg_writer import echo_loop, write_jpeg_loop
from tests.support.peers.decoders import by_pacspress, compressed, restored
from tests.support.peers.installed import corpus, run
from tests.support.product.services import pacspress
from workers.codecs import syntaxes
from workers.codecs.archive import container
from workers.codecs.recoding import jpeg2000_tile, jpegls_scans
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.imaging.simulation.angiogram import Scene, simulate
from workers.pipeline.original import describing, record
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.original.record import OriginalError

QUICK = {"codec": "jpegls", "transform": "none"}
"""The record does not depend on how the groups are coded."""
GREY, DEEP = picture(3, 25, 31, bits=8), picture(2, 40, 48, bits=12)
COLOUR = picture(2, 24, 32, bits=8, samples=3)
DRAWN = picture(2, 96, 300, bits=3, samples=3, noise=0.3) * np.uint8(30)
SIGNED = picture(2, 40, 48, bits=12, signed=True)
BIG = {"TransferSyntaxUID": syntaxes.EXPLICIT_BIG}
PINNED = [line.split() for line in Path(__file__).with_name("version_2.txt").read_text().splitlines()]
"""A result for each coding. What was written must stay readable: never rewrite that file."""


def rebuilt(output):
    restore_original(output, output.with_name("rebuilt"))
    return output.with_name("rebuilt").read_bytes()


def require_exact(source, *, most_bytes=700, documented=True, folder=None, **options):
    report, output = compressed(source, "archive", folder, **options or QUICK)
    assert (report.quality.original_restorable, report.quality.original_reason) == (True, None)
    assert rebuilt(output) == source.read_bytes()
    with Instance(output) as result:
        assert record.find(result).length <= most_bytes
        pixels = Pixels(result)
        frames = [
            pixels.jpeg(n) if pixels.holds_jpeg else np.atleast_3d(pixels[n]) for n in range(len(pixels))
        ]
    assert not documented or read_original(output, frames) == source.read_bytes()
    return output


def big_endian_words(path):
    made = pydicom.dcmread(write_instance(path, GREY, **BIG))
    made["PixelData"].VR = "OW"
    made.save_as(path)
    return path


def with_preamble_and_padding(path):
    more = {"PixelData": GREY.tobytes() + bytes(101), "DataSetTrailingPadding": b"\xaa" * 10}
    path.write_bytes(b"TIFF" * 32 + write_instance(path, GREY, **more).read_bytes()[128:])
    return path


def one_bit(path):
    bits = (GREY > 128).astype("u1")
    packed = np.packbits(bits, bitorder="little").tobytes()
    return write_instance(path, bits, BitsAllocated=1, BitsStored=1, HighBit=0, PixelData=packed)


NATIVE = {
    "implicit": lambda path: write_instance(path, DEEP, TransferSyntaxUID=syntaxes.IMPLICIT_LITTLE),
    "big endian": lambda path: write_instance(path, DEEP, PixelData=DEEP.astype(">u2").tobytes(), **BIG),
    "odd frames in big-endian words": big_endian_words,
    "planar": lambda path: write_instance(path, COLOUR, PlanarConfiguration=1),
    "shared chroma": lambda path: write_instance(
        path, COLOUR, PhotometricInterpretation="YBR_FULL_422", PixelData=COLOUR[..., :2].tobytes()
    ),
    "one bit": one_bit,
    "bare sign": lambda path: write_instance(
        path, SIGNED, BitsStored=12, PixelData=(SIGNED & 4095).tobytes()
    ),
    "preamble and padding": with_preamble_and_padding,
}


@pytest.mark.parametrize("name", NATIVE)
def test_an_uncompressed_file_comes_back_to_the_byte(tmp_path, name):
    require_exact(NATIVE[name](tmp_path / "source.dcm"))


def test_signs_that_are_extended_in_one_frame_only_come_back_to_the_byte(tmp_path):
    words = np.concatenate([SIGNED & 4095] * 3 + [SIGNED])
    require_exact(write_instance(tmp_path / "source.dcm", words, BitsStored=12), most_bytes=5000)


@pytest.mark.parametrize("line", PINNED, ids=[line[0] for line in PINNED])
def test_pinned_results_give_their_originals(tmp_path, line):
    (tmp_path / "result.dcm").write_bytes(zlib.decompress(base64.b64decode(line[2])))
    assert sha256(rebuilt(tmp_path / "result.dcm")).hexdigest() == line[1]


@pytest.mark.parametrize(
    ("frames", "command"),
    [
        *((DEEP, f"dcmcjpeg +el +sv {predictor}") for predictor in (2, 4, 5, 6, 7)),
        (DEEP, "dcmcjpeg +el +pt 2"),
        (COLOUR, "dcmcjpeg +e1 +fs 1"),
        (SIGNED, "gdcmconv --jpeg"),
        (DRAWN, "dcmcrle"),
        (DRAWN, "gdcmconv --rle"),
        (DEEP, "dcmcjpls"),
        (COLOUR, "dcmcjpls +in"),
        (COLOUR, "dcmcjpls +is +t1 5 +t2 9 +t3 30"),
        (SIGNED, "gdcmconv --jpegls"),
        (SIGNED, "gdcmconv --j2k"),
        (COLOUR, "gdcmconv --j2k"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_other_toolkits_coded_comes_back_to_the_byte(tmp_path, frames, command):
    plain = write_instance(tmp_path / "plain.dcm", frames, BitsStored=8 if frames.itemsize == 1 else 12)
    run(*command.split(), plain, tmp_path / "source.dcm")
    most_bytes = 1500 if "j2k" in command or "rle" in command else 700
    require_exact(tmp_path / "source.dcm", most_bytes=most_bytes, documented="+t1" not in command)


def test_our_own_rle_comes_back_to_the_byte(tmp_path):
    noise = np.random.default_rng(0).integers(0, np.arange(2, 122)[:, None], (120, 300)).astype("u1")
    _, coded = compressed(write_instance(tmp_path / "plain.dcm", noise), codec="rle")
    require_exact(coded.rename(tmp_path / "source.dcm"))


def test_rle_by_pydicom_comes_back_to_the_byte(tmp_path):
    made = pydicom.dcmread(write_instance(tmp_path / "source.dcm", DRAWN))
    made.compress(syntaxes.RLE, encoding_plugin="pydicom")
    made.save_as(tmp_path / "source.dcm")
    require_exact(tmp_path / "source.dcm")


def test_lossless_jpeg_with_restart_markers_and_a_comment_comes_back_to_the_byte(tmp_path):
    """Bands that are coded apart, under one table, are restart intervals."""
    band = lossless_jpeg(GREY[0, :5])
    header, scan = band.index(b"\xff\xda"), band[band.index(b"\xff\xda") + 10 : -2]
    start = band[:header].replace(b"\x08\0\x05\0\x1f", b"\x08\0\x32\0\x1f") + b"\xff\xdd\0\4\0\x9b"
    scans = scan + b"".join(bytes([0xFF, 0xD0 + number % 8]) + scan for number in range(9))
    coded = start + b"\xff\xfe\0\5abc" + band[header : header + 10] + scans + b"\xff\xd9"
    frame = np.tile(GREY[0, :5], (10, 1))
    require_exact(
        write_coded(tmp_path / "source.dcm", frame, syntaxes.JPEG_LOSSLESS_SV1, [coded]), most_bytes=400
    )


@pytest.mark.parametrize("options", [{"codec": "jpeg"}, {"codecs": "jpegxl"}])
def test_baseline_jpeg_comes_back_from_a_standard_syntax(tmp_path, options):
    source = write_jpeg_loop(tmp_path / "source.dcm", echo_loop(3, 96, 128))
    output = require_exact(source, most_bytes=1000, **options)
    assert pydicom.dcmread(output).file_meta.TransferSyntaxUID != syntaxes.ARCHIVE


def test_a_standard_result_has_the_record_outside_its_data_set_and_does_not_pass_it_on(tmp_path):
    made = pydicom.dcmread(source := write_instance(tmp_path / "source.dcm", DEEP))
    made.file_meta.update({"PrivateInformationCreatorUID": "1.2.3", "PrivateInformation": b"theirs"})
    made.file_meta.SourceApplicationEntityTitle = "SCANNER"
    made.save_as(source)
    output = require_exact(source, codec="rle")
    run("dcmdrle", output, tmp_path / "dcmtk.dcm")
    assert pydicom.dcmread(tmp_path / "dcmtk.dcm") == made
    plain = pydicom.dcmread(restored(output)).file_meta
    assert ("PrivateInformation" in plain, plain.SourceApplicationEntityTitle) == (False, "SCANNER")


@pytest.mark.parametrize(
    "name",
    [
        "ultrasound/cine_barre_execho_j2k.dcm",
        "ultrasound/cine_barre_palette_rle_10f.dcm",
        "ultrasound/still_acuson_ybrfull_rle.dcm",
        "ultrasound/still_philips_jpll.dcm",
        "xray/philips_1024_10bit_j2k.dcm",
        "other/cr_mono1_no_preamble.dcm",
    ],
)
def test_real_files_come_back_to_the_byte(tmp_path, name):
    require_exact(corpus(name), most_bytes=3500, documented=False, folder=tmp_path)


def test_the_libraries_code_as_they_did_when_the_format_was_fixed():
    """Stored records copy from these bytes, so a library that changes them must not be used for this."""
    y, x, colour = np.ogrid[:150, :130, :3]
    frame = ((x * y + 7 * colour * x * x + y**3) % 251 + 9 * x).astype("u2")
    coded = (
        jpeg2000_tile.code(frame, bytes([12, 0, 1, 4])),
        jpegls_scans.code(frame, bytes([12, 1]) + bytes(6)),
    )
    assert [sha256(each).hexdigest()[:16] for each in coded] == ["07b44f44fd20c77d", "3ba62d2552b3d097"]


def test_the_record_does_not_repeat_the_patients_name_and_an_edit_is_noticed(tmp_path):
    output = require_exact(NATIVE["implicit"](tmp_path / "source.dcm"))
    made = pydicom.dcmread(output)
    steps = zlib.decompress(container.unpacked(list(generate_fragments(made.PixelData))[-1]).sections[1])
    assert not any(text.encode() in steps for text in ("Test^", "TEST-", made.StudyInstanceUID[-12:]))
    made.PatientName = "Test^Patterm"
    pydicom.dcmwrite(output, made, implicit_vr=False, little_endian=True, force_encoding=True)
    with pytest.raises(OriginalError, match="attributes were changed"):
        rebuilt(output)
    assert np.array_equal(by_pacspress(output), DEEP)


NOISY = picture(2, 96, 96, bits=12, noise=30)
UNREPEATABLE = {
    "was deflated": lambda path: write_instance(path, NOISY, TransferSyntaxUID=syntaxes.DEFLATED),
    "coding frame 1 again": lambda path: write_coded(
        path, NOISY, syntaxes.JPEGLS_NEAR_LOSSLESS, [jpeg_ls(frame, level=2) for frame in NOISY]
    ),
    "cannot be repeated": lambda path: write_coded(
        path, NOISY, syntaxes.DEFLATED_FRAMES, [zlib.compress(frame.tobytes(), wbits=-15) for frame in NOISY]
    ),
}


@pytest.mark.parametrize("reason", UNREPEATABLE)
def test_where_it_cannot_hold_the_pixels_are_exact_and_the_reason_is_kept(tmp_path, reason):
    source = UNREPEATABLE[reason](tmp_path / "source.dcm")
    report, output = compressed(source, "archive", **QUICK)
    assert report.quality.original_restorable is False
    assert reason in report.quality.original_reason
    assert np.array_equal(by_pacspress(output), by_pacspress(source))
    with pytest.raises(OriginalError, match=reason):
        rebuilt(output)


def test_a_suppressed_result_does_not_claim_its_original(tmp_path):
    source = write_run(tmp_path / "run.dcm", simulate(Scene(size=256, frames=2, penumbra=1)).frames)
    report, output = compressed(source, "archive", suppress=True, **QUICK)
    assert (report.fidelity, report.quality.original_restorable) == ("diagnostically-lossless", False)
    with pytest.raises(OriginalError, match="suppressed"):
        rebuilt(output)


@pytest.mark.parametrize("options", [QUICK, {"codec": "rle"}])
def test_a_wrong_record_is_caught_by_the_job(tmp_path, monkeypatch, options):
    monkeypatch.setattr(describing, "_tail", lambda *_: [])
    source = write_coded(
        tmp_path / "source.dcm", DEEP, syntaxes.JPEG2000, encapsulate([*map(jpeg_2000, DEEP)], 2)
    )
    report, output = compressed(source, "archive", **options)
    assert (report.outcome, report.quality.original_restorable) == ("compressed", False)
    assert output.read_bytes().count(b"PPAG\2\x09") == 1
    assert np.array_equal(by_pacspress(output), DEEP)


def test_the_command_gives_a_folder_back_and_says_what_it_cannot(tmp_path):
    sources = [
        write_instance(tmp_path / "in/a.dcm", DEEP),
        write_instance(tmp_path / "in/kept.dcm", picture(1, 1, 1)),
    ]
    UNREPEATABLE["was deflated"](tmp_path / "in/deflated.dcm")
    setting = ("--profile", "archive", "--set", "codecs=jpegls", "--jobs", "1")
    done = pacspress("compress", tmp_path / "in", "-o", tmp_path / "out", *setting)
    assert re.findall(r"(\S+): restore --original cannot give it back", done.stdout) == ["deflated.dcm"]
    report, _ = compressed(sources[0], "lossless", tmp_path / "out")
    assert report.quality.original_restorable is None
    done = pacspress(
        "restore", "--original", tmp_path / "out", "-o", tmp_path / "back", "--jobs", "1", status=1
    )
    assert "deflated.dcm: the original cannot be rebuilt: its data set was deflated" in done.stderr
    assert "a.result: the original cannot be rebuilt: it holds no record" in done.stderr
    assert {path.name: path.read_bytes() for path in (tmp_path / "back").iterdir()} == {
        path.name: path.read_bytes() for path in sources
    }
