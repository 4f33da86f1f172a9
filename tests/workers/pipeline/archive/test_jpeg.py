import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate, generate_frames

from tests.support.archive_format.jpeg_model import read_group
from tests.support.archive_format.original import read_original
from tests.support.inputs.codestreams import lossy_jpeg
from tests.support.inputs.jpeg_writer import echo_loop, odd_frames, write_jpeg_loop
from tests.support.peers.decoders import by_pacspress, compressed, restored
from tests.support.peers.installed import corpus
from workers.codecs import syntaxes
from workers.codecs.archive.jpeg_model import group
from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.verify import VerificationError

LOOP = echo_loop(7, 48, 64)


def archived(source, folder=None, **options):
    report, output = compressed(source, "archive", folder, **options)
    assert (report.transfer_syntax, report.quality.codec) == (syntaxes.ARCHIVE, "jpeg-model")
    assert (report.fidelity, report.quality.original_restorable) == ("lossless", True)
    restore_original(output, output.with_name("original"))
    assert output.with_name("original").read_bytes() == source.read_bytes()
    return output


@pytest.mark.parametrize("preset", ["default", "fast"])
@pytest.mark.parametrize("loop", [LOOP, LOOP[..., 0]], ids=["colour", "grey"])
def test_a_loop_comes_back_as_its_file_as_its_jpeg_and_as_its_pixels(tmp_path, loop, preset):
    source = write_jpeg_loop(tmp_path / "loop.dcm", loop, LossyImageCompression=None)
    output = archived(source, preset=preset, group_frames=3)
    assert pydicom.dcmread(restored(output, syntaxes.JPEG_BASELINE)) == pydicom.dcmread(source)
    ours, theirs = (pydicom.dcmread(restored(path)) for path in (output, source))
    assert (ours.LossyImageCompression, ours.LossyImageCompressionMethod) == ("01", "ISO_10918_1")
    assert (ours.PhotometricInterpretation, ours.PixelData) == (
        theirs.PhotometricInterpretation,
        theirs.PixelData,
    )


def test_the_documented_readers_rebuild_a_file_whose_frames_are_in_several_fragments(tmp_path):
    coded = encapsulate([lossy_jpeg(frame) for frame in LOOP[:3]], 3)
    output = archived(source := write_jpeg_loop(tmp_path / "loop.dcm", LOOP[:3], coded), group_frames=2)
    *groups, _ = generate_frames(pydicom.dcmread(output).PixelData, number_of_frames=3)
    assert (
        read_original(output, [frame for each in groups for frame in read_group(each)]) == source.read_bytes()
    )


def test_odd_and_damaged_frames_lose_no_byte_and_hide_no_sound_frame(tmp_path):
    frames = [frame for frame, _ in odd_frames()]
    source = write_jpeg_loop(tmp_path / "odd.dcm", echo_loop(len(frames), 24, 32), frames)
    with Instance(archived(source)) as result, Instance(source) as original:
        assert all(np.array_equal(Pixels(result)[index], Pixels(original)[index]) for index in range(6))


def test_a_frame_is_read_by_decoding_its_group_alone_and_restoring_decodes_each_once(tmp_path, monkeypatch):
    output = archived(write_jpeg_loop(tmp_path / "loop.dcm", LOOP), group_frames=3)
    decode, calls = group.frames_of, []
    monkeypatch.setattr(group, "frames_of", lambda *given: calls.append(given) or decode(*given))
    monkeypatch.setattr("workers.dicom.pixel_data.pixels._CACHE_BYTES", 0)
    with Instance(output) as result:
        assert Pixels(result)[6].shape == LOOP[6].shape
    assert len(calls) == 1
    restored(output)
    assert len(calls) == 1 + 3
    monkeypatch.setattr(writing.raw, "encode", lambda frame, _: (frame ^ 1).tobytes())
    with pytest.raises(VerificationError, match="not those that were decoded"):
        restored(output)


def test_a_model_that_loses_is_caught_and_the_standard_result_stands(tmp_path, monkeypatch):
    encode = group.encode
    monkeypatch.setattr(group, "encode", lambda frames, *more, **named: encode(frames[::-1], *more, **named))
    report, output = compressed(source := write_jpeg_loop(tmp_path / "loop.dcm", LOOP), "archive")
    assert (report.transfer_syntax, report.quality.original_restorable) == (syntaxes.JPEG_BASELINE, True)
    assert "did not decode to the JPEG" in report.reason
    assert np.array_equal(by_pacspress(output), by_pacspress(source))


@pytest.mark.parametrize(
    ("name", "bound"),
    [("ultrasound/cine_agilent_10f_jpeg.dcm", 0.66), ("xray/rubo_0002_coronary_96f.dcm", 0.45)],
)
def test_real_loops_shrink(tmp_path, name, bound):
    assert archived(corpus(name), tmp_path).stat().st_size < bound * corpus(name).stat().st_size
