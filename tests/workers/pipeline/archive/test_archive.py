import io
import tracemalloc

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.encaps import generate_fragments

from tests.support.archive_format.container import read_file
from tests.support.inputs.angiograms import read_frames, write_run
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers.installed import corpus, run
from workers.codecs import syntaxes
from workers.codecs.archive import container, pixels, stills
from workers.codecs.base import CodecError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.imaging.simulation.angiogram import Scene, simulate
from workers.pipeline import profiles
from workers.pipeline.restore import restore_file
from workers.pipeline.run import compress_file

LOOP = picture(1, 96, 96, noise=40) // 2 + picture(7, 96, 96, bits=3, noise=1)


@pytest.fixture
def loop(tmp_path):
    return write_instance(tmp_path / "loop.dcm", LOOP, BitsStored=12)


def compress(path, folder, profile="archive", **options):
    output = folder / f"{profile}.dcm"
    return compress_file(path, output, profiles.recipe(profile, options)), output


def restored(path, folder):
    restore_file(path, folder / "restored.dcm")
    return pydicom.dcmread(folder / "restored.dcm")


@pytest.mark.parametrize(("preset", "codec"), [("slow", "pixel-model"), ("fast", "pixel-model-fast")])
def test_a_loop_shrinks_across_frames_and_restores_to_the_same_data_set(loop, tmp_path, preset, codec):
    report, output = compress(loop, tmp_path, preset=preset)
    assert report.quality.codec == codec
    assert (report.fidelity, report.transfer_syntax, report.reason) == ("lossless", syntaxes.ARCHIVE, None)
    assert report.output_bytes < 0.7 * compress(loop, tmp_path, "lossless")[0].output_bytes
    assert restored(output, tmp_path) == pydicom.dcmread(loop)
    assert not list(tmp_path.glob("*.archive"))


@pytest.mark.parametrize(
    ("transform", "codec"),
    [
        *(("rklt", "jpegls"), ("haar", "jpeg2000"), ("wavelet", "jpegxl"), ("dpcm", "jpegls")),
        *(("predict", "jpegxl"), ("motion", "hevc"), ("motion", "h264"), ("haar", "hevc")),
    ],
)
def test_a_named_method_is_used_and_the_documented_decoder_reads_it(loop, tmp_path, transform, codec):
    report, output = compress(loop, tmp_path, transform=transform, codec=codec, group_frames=3)
    assert report.quality.codec == f"{transform}+{codec}"
    assert len(list(generate_fragments(pydicom.dcmread(output).PixelData))) == 1 + 3 + 1
    assert np.array_equal(read_file(output)[..., 0], LOOP)


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_the_documented_decoder_reads_a_file_of_version_2(tmp_path, preset):
    frames = LOOP[:2, :24, :40]
    path = write_instance(tmp_path / "small.dcm", frames, BitsStored=12)
    report, output = compress(path, tmp_path, preset=preset)
    assert report.transfer_syntax == syntaxes.ARCHIVE
    assert np.array_equal(read_file(output)[..., 0], frames)


@pytest.mark.parametrize("options", [{}, {"transform": "dpcm", "codec": "jpegls"}])
def test_min_gain_keeps_a_standard_syntax_where_too_little_is_saved(loop, tmp_path, options):
    standard = compress(loop, tmp_path, "lossless", **options)[0]
    gain = 1 - compress(loop, tmp_path, **options)[0].output_bytes / standard.output_bytes
    assert compress(loop, tmp_path, min_gain=gain - 0.02, **options)[0].transfer_syntax == syntaxes.ARCHIVE
    report, output = compress(loop, tmp_path, min_gain=gain + 0.02, **options)
    assert report.transfer_syntax == standard.transfer_syntax
    assert "min_gain" in report.reason
    assert np.array_equal(read_frames(output), LOOP)


def test_min_gain_counts_from_the_input_where_no_standard_syntax_carries_it(tmp_path):
    path = corpus("other/seg_1bit.dcm")
    assert compress(path, tmp_path, min_gain=0.5)[0].transfer_syntax == syntaxes.ARCHIVE
    assert compress(path, tmp_path, min_gain=0.999)[0].transfer_syntax != syntaxes.ARCHIVE


def test_a_frame_too_large_for_the_pixel_model_goes_to_the_picture_codecs(tmp_path, monkeypatch):
    monkeypatch.setattr("workers.pipeline.archive.method._MOST_MODELLED_SAMPLES", 100)
    path = write_instance(tmp_path / "small.dcm", LOOP[:3, :32, :32], BitsStored=12)
    assert "+" in compress(path, tmp_path)[0].quality.codec


def test_listed_codecs_limit_the_choice(loop, tmp_path):
    assert compress(loop, tmp_path, codecs="jpeg2000")[0].quality.codec.endswith("+jpeg2000")


@pytest.mark.parametrize("options", [{"codec": "htj2k"}, {"codec": "jpegls", "transform": "motion"}])
def test_a_method_that_does_not_exist_gives_a_standard_result_and_says_so(loop, tmp_path, options):
    report, _ = compress(loop, tmp_path, **options)
    assert (report.quality.codec, report.outcome) == (options["codec"], "compressed")
    assert "no method" in report.reason


def test_suppression_is_off_unless_asked_for(tmp_path):
    truth = simulate(Scene(size=256, frames=3, penumbra=1))
    path = write_run(tmp_path / "run.dcm", truth.frames)
    whole, _ = compress(path, tmp_path)
    report, output = compress(path, tmp_path, suppress=True)
    assert (whole.fidelity, whole.quality.suppression) == ("lossless", None)
    assert (report.fidelity, report.transfer_syntax) == ("diagnostically-lossless", syntaxes.ARCHIVE)
    assert report.result_sop_instance_uid != whole.result_sop_instance_uid
    assert report.output_bytes < 0.85 * whole.output_bytes
    layout = container.unpacked(list(generate_fragments(pydicom.dcmread(output).PixelData))[1]).sections[0]
    assert len(layout) > 3, "the group has the mask"
    assert np.array_equal(
        restored(output, tmp_path).pixel_array[:, truth.field], truth.frames[:, truth.field]
    )


@pytest.mark.parametrize(
    "frames",
    [
        picture(1, 40, 40),
        picture(1, 1, 1),
        picture(3, 33, 31, bits=8, samples=3),
        picture(4, 48, 48, bits=16, signed=True),
        picture(2, 48, 48, bits=16, noise=1e6),
        picture(2, 32, 32, bits=32),
        np.zeros((40, 16, 16), "u1"),
    ],
    ids=["still", "one pixel", "odd colour", "signed", "noise", "32 bits", "blank"],
)
def test_it_is_never_larger_than_lossless_but_for_the_record_of_the_original(tmp_path, frames):
    path = write_instance(tmp_path / "source.dcm", frames)
    report, output = compress(path, tmp_path)
    assert report.output_bytes <= compress(path, tmp_path, "lossless")[0].output_bytes + 350
    assert restored(output if output.exists() else path, tmp_path) == pydicom.dcmread(path)


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("ultrasound/cine_barre_execho_j2k.dcm", 0.93),
        ("ultrasound/still_ge_vingmed_palette.dcm", 0.93),
        ("ultrasound/cine_agilent_10f_jpeg.dcm", 1),
        ("ultrasound/still_acuson_ybrfull_rle.dcm", 1),
        ("other/overlay_in_high_bits.dcm", 1),
        ("other/us_rgb_planar1.dcm", 0.6),
        ("other/mr_overlay_icon.dcm", 1),
        ("other/seg_1bit.dcm", 1),
    ],
)
def test_real_files_shrink_further_and_restore_alike(tmp_path, name, bound):
    path = corpus(name)
    report, output = compress(path, tmp_path)
    assert report.output_bytes < bound * compress(path, tmp_path, "lossless")[0].output_bytes
    expected = restored(path, tmp_path).pixel_array
    assert np.array_equal(restored(output, tmp_path).pixel_array, expected)


def test_jpeg_is_repacked_if_the_codecs_are_listed(tmp_path):
    frames, buffer = picture(1, 256, 256, bits=8), io.BytesIO()
    Image.fromarray(frames[0]).save(buffer, "JPEG", quality=90)
    path = write_coded(tmp_path / "jpeg.dcm", frames, syntaxes.JPEG_BASELINE, [buffer.getvalue()])
    assert compress(path, tmp_path, codecs="jpegxl")[0].transfer_syntax == syntaxes.JPEGXL_REPACKED
    assert compress(path, tmp_path, codecs="jpegls")[0].outcome == "kept"


def test_a_codec_that_loses_is_caught_and_the_standard_result_stands(loop, tmp_path, monkeypatch):
    encode = stills.encode
    monkeypatch.setattr(stills, "encode", lambda c, p, depth, effort: encode(c, p >> 3, depth, effort=effort))
    report, output = compress(loop, tmp_path, codecs="jpegls")
    assert report.transfer_syntax != syntaxes.ARCHIVE
    assert "checksum" in report.reason
    assert np.array_equal(read_frames(output), LOOP)


def test_a_model_that_loses_is_caught_and_the_standard_result_stands(loop, tmp_path, monkeypatch):
    encode = pixels.encode
    monkeypatch.setattr(pixels, "encode", lambda frames, *given: encode(frames & 0xFFFE, *given))
    report, output = compress(loop, tmp_path)
    assert report.transfer_syntax != syntaxes.ARCHIVE
    assert "did not decode to the values" in report.reason
    assert np.array_equal(read_frames(output), LOOP)


def test_a_frame_is_read_by_decoding_its_group_alone(loop, tmp_path, monkeypatch):
    _, output = compress(loop, tmp_path, transform="dpcm", codec="jpegls", group_frames=2)
    decode, pictures = stills.decode, []
    monkeypatch.setattr(stills, "decode", lambda *given: pictures.append(given) or decode(*given))
    with Instance(output) as instance:
        frames = Pixels(instance)
        assert np.array_equal([frames[6], frames[5], frames[0]], LOOP[[6, 5, 0]])
    assert len(pictures) == 3


@pytest.mark.parametrize("options", [{"preset": "fast"}, {"transform": "dpcm", "codec": "jpegls"}])
def test_a_long_run_is_never_held_whole(tmp_path, monkeypatch, options):
    monkeypatch.setattr("workers.dicom.pixel_data.pixels._CACHE_BYTES", 0)
    frames = np.zeros((240, 256, 256), "u2")
    frames[:, :8, :16] = picture(240, 8, 16)
    compress(write_instance(tmp_path / "short.dcm", frames[:2]), tmp_path, **options)  # loads the codecs
    path = write_instance(tmp_path / "long.dcm", frames)
    tracemalloc.start()
    report, _ = compress(path, tmp_path, group_frames=8, **options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert report.transfer_syntax == syntaxes.ARCHIVE
    assert peak < frames.nbytes / 3


def test_damage_and_a_wrong_frame_count_are_reported_on_restoring(loop, tmp_path):
    _, output = compress(loop, tmp_path)
    data = bytearray(output.read_bytes())
    data[-600] ^= 1
    output.write_bytes(data)
    with pytest.raises(CodecError, match="damaged"):
        restored(output, tmp_path)
    data[data.index(container.HEADER.pack(b"PPAG", 2, 0, 0, 0, 0)[:5]) + 6] -= 1
    output.write_bytes(data)
    with pytest.raises(CodecError, match="holds 6 frames"):
        restored(output, tmp_path)


def test_dcmtk_reads_a_restored_archive(loop, tmp_path):
    restored(compress(loop, tmp_path)[1], tmp_path)
    run("dcmcjpls", tmp_path / "restored.dcm", tmp_path / "again.dcm")
    assert np.array_equal(read_frames(tmp_path / "again.dcm"), LOOP)
