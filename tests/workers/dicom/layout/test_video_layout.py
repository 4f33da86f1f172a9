"""Instances that come as video."""

import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset

from tests.support.inputs import codestreams
from tests.support.inputs.instances import picture, write_coded
from tests.support.peers import decoders
from tests.support.peers.decoders import by_pacspress, by_pydicom, compressed, restored
from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.models.report import Outcome

FRAMES = picture(6, 64, 96, bits=8, samples=3, noise=0)
H264 = ("-c:v", "libx264", "-crf", "8", "-pix_fmt", "yuv420p")
HEVC = ("-c:v", "libx265", "-crf", "8", "-x265-params", "log-level=none")
MPEG2 = ("-c:v", "mpeg2video", "-q:v", "1", "-bf", "2")
SOUND = ("-f", "lavfi", "-i", "sine=duration=0.24")


@pytest.fixture(scope="module")
def h264(tmp_path_factory):
    return codestreams.video(tmp_path_factory.mktemp("video"), FRAMES, *H264)


def instance(tmp_path, stream, syntax=syntaxes.H264[0], **described):
    described = {"PhotometricInterpretation": "YBR_PARTIAL_420", "Modality": "US"} | described
    return write_coded(tmp_path / "in.dcm", FRAMES, syntax, [stream], **described)


@pytest.mark.parametrize(
    ("syntax", "arguments", "container", "method"),
    [
        (syntaxes.H264[0], H264, "mp4", "ISO_14496_10"),
        (syntaxes.H264[0], H264, "mpegts", "ISO_14496_10"),
        (syntaxes.HEVC[0], (*HEVC, "-pix_fmt", "yuv420p"), "mp4", "ISO_23008_2"),
        (syntaxes.MPEG2[0], MPEG2, "mpegts", "ISO_13818_2"),
        (syntaxes.MPEG2[0], MPEG2, "vob", "ISO_13818_2"),
        (syntaxes.MPEG2[2], MPEG2, "mpeg2video", "ISO_13818_2"),
    ],
)
def test_it_is_kept_and_restores_to_rgb_that_is_labelled_lossy(
    syntax, arguments, container, method, tmp_path
):
    source = instance(tmp_path, codestreams.video(tmp_path, FRAMES, *arguments, container=container), syntax)
    plain = restored(source)
    made = pydicom.dcmread(plain)

    assert compressed(source)[0].outcome is Outcome.KEPT
    assert (made.PhotometricInterpretation, made.LossyImageCompressionMethod) == ("RGB", method)
    assert (made.LossyImageCompression, "PixelAspectRatio" in made) == ("01", False)
    for frames in (decoders.by_dcmtk(plain), decoders.by_gdcm(plain)):
        assert np.abs(frames.astype(int) - FRAMES).mean() < 2


def test_its_frames_can_be_read_in_any_order(h264, tmp_path):
    source = instance(tmp_path, h264)
    with Instance(source) as opened:
        pixels = Pixels(opened, cached=False)
        assert np.array_equal([pixels[n] for n in (4, 1, 5, 5, 0)], by_pacspress(source)[[4, 1, 5, 5, 0]])
        assert (pixels.notes, pixels.omitted) == ((), ())


@pytest.mark.parametrize(
    ("arguments", "container", "track"),
    [
        ((*SOUND, *H264), "mp4", "sound"),
        ((*SOUND, *H264), "mpegts", "sound"),
        ((*SOUND, *MPEG2), "vob", "sound"),
        ((*H264, "-map", "0", "-map", "0"), "mp4", "second video"),
        ((*H264, "-timecode", "01:00:00:00"), "mp4", "data"),
    ],
)
def test_with_another_track_it_is_never_recoded(arguments, container, track, tmp_path):
    source = instance(tmp_path, codestreams.video(tmp_path, FRAMES, *arguments, container=container))

    for profile, options in (("lossless", {"codec": "jpegls"}), ("ultrasound", {"codec": "hevc"})):
        report, _ = compressed(source, profile, **options)
        assert (report.outcome, f"a {track} track" in report.reason) == (Outcome.KEPT, True)
    with Instance(source) as opened:
        assert f"a {track} track" in Pixels(opened).omitted[0]
    assert by_pydicom(restored(source)).shape == FRAMES.shape


@pytest.mark.parametrize(
    "claim",
    [
        {"NumberOfFrames": 5},
        {"NumberOfFrames": 7},
        {"NumberOfFrames": None},
        {"Rows": 62},
        {"Rows": 96, "Columns": 64},
        {"BitsAllocated": 16, "BitsStored": 10},
    ],
)
def test_a_header_that_contradicts_the_video_is_corrected_on_decompression(claim, h264, tmp_path):
    expected = by_pacspress(instance(tmp_path, h264))
    source = instance(tmp_path, h264, **claim)
    report, _ = compressed(source, codec="jpegls")

    assert (report.outcome, "decompressing corrects" in report.reason) == (Outcome.KEPT, True)
    assert np.array_equal(by_pydicom(restored(source)), expected)


@pytest.mark.parametrize(("named", "frames", "omits"), [(7, 6, False), (5, 5, True)])
def test_the_frame_time_vector_has_a_value_for_each_decoded_frame(named, frames, omits, h264, tmp_path):
    source = instance(tmp_path, h264, NumberOfFrames=named, FrameTimeVector=[0] + [40] * (named - 1))
    made = pydicom.dcmread(restored(source))

    assert len(made.FrameTimeVector) == made.NumberOfFrames == len(made.pixel_array) == frames
    with Instance(source) as opened:
        assert bool(Pixels(opened).omitted) == omits


@pytest.mark.parametrize(
    "claim",
    [{"NumberOfFrames": 12}, {"NumberOfFrames": 7, "PerFrameFunctionalGroupsSequence": [Dataset()] * 7}],
)
def test_frames_that_are_really_missing_are_an_error(claim, h264, tmp_path):
    with pytest.raises(UnreadablePixelsError, match="holds 6 frames, not the"):
        restored(instance(tmp_path, h264, **claim))


@pytest.mark.parametrize("bits", [{"BitsAllocated": 16, "BitsStored": 10, "HighBit": 9}, {}])
def test_hevc_main_10_keeps_its_ten_bits(bits, tmp_path):
    deep = picture(6, 64, 96, bits=16, samples=3, noise=0)
    stream = codestreams.video(tmp_path, deep, *HEVC, "-pix_fmt", "yuv420p10le")
    made = pydicom.dcmread(restored(instance(tmp_path, stream, syntaxes.HEVC[1], **bits)))

    assert (made.BitsAllocated, made.BitsStored, made.HighBit) == (16, 10, 9)
    assert np.abs(made.pixel_array - deep / 65535 * 1023).mean() < 5
    assert len(np.unique(made.pixel_array & 3)) == 4


def test_pixels_that_only_the_video_calls_oblong_are_labelled_so(tmp_path):
    stream = codestreams.video(tmp_path, FRAMES, *H264, "-vf", "setsar=4/3")

    assert pydicom.dcmread(restored(instance(tmp_path, stream))).PixelAspectRatio == [3, 4]


def test_damaged_video_is_kept_and_its_error_is_clear(h264, tmp_path):
    source = instance(tmp_path, h264[: len(h264) // 2])

    assert "video cannot be decoded" in compressed(source)[0].reason
    with pytest.raises((UnreadablePixelsError, CodecError), match="video cannot be decoded"):
        restored(source)
