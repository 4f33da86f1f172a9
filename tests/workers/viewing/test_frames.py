"""Whatever the file, a frame in any form that is served shows the same picture by the metadata's labels."""

import io
import json

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.encaps import get_frame

from tests.support.inputs import codestreams
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.inputs.irregular import KINDS, NO_IMAGE
from tests.support.inputs.jpeg_writer import echo_loop, write_jpeg_loop
from tests.support.peers.decoders import compressed
from tests.support.peers.dicomweb import largest_difference, shown
from tests.support.peers.installed import corpus
from workers.codecs import syntaxes
from workers.codecs.syntaxes import EXPLICIT_LITTLE, JPEG_BASELINE
from workers.pipeline import profiles
from workers.pipeline.run import compress_file
from workers.viewing import frames, metadata
from workers.viewing.models import LOSSLESS_CODECS, File, HeldFrame, NotAvailableError, UndecodableError

RGB = codestreams.doppler(47, 63)[0]


def served(path, *wanted, index=0):
    """The metadata, and a frame. With no syntax named, as for a client that takes any."""
    found, held = metadata.describe(File(path)), None
    while found.group_starts and not held:
        held = frames.advance(File(path), index).get(index)
    frame = frames.frame(HeldFrame(File(path), index, held), wanted or (found.syntax, EXPLICIT_LITTLE))
    return json.loads(metadata.attributes(File(path), "")), frame


def seen(path, *wanted, index=0, **options):
    attributes, frame = served(path, *wanted, index=index)
    return shown(attributes, frame.syntax, frame.data, **options)


@pytest.mark.parametrize(
    "name",
    [
        *("other/us_rgb_planar1", "other/ybr422_native_pattern", "other/mr_bigendian", "other/ct_signed"),
        *("other/rgb_3x3_odd", "other/seg_1bit", "other/image_deflated", "other/rtdose_32bit"),
        *(
            "ultrasound/still_acuson_ybrfull_rle",
            "ultrasound/cine_barre_palette_rle_10f",
            "ultrasound/cine_barre_execho_j2k",
        ),
    ],
)
def test_real_files_show_what_pydicom_shows(name):
    path = corpus(f"{name}.dcm")
    last = metadata.describe(File(path)).frames - 1
    expected = pydicom.pixels.pixel_array(pydicom.dcmread(path), index=last)
    assert np.array_equal(seen(path, index=last), expected)
    assert np.array_equal(seen(path, EXPLICIT_LITTLE, index=last), expected)


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - NO_IMAGE))
def test_irregular_files_show_one_picture_in_both_forms(kind, tmp_path):
    path = KINDS[kind](tmp_path / "in.dcm", "2.25.1")
    assert largest_difference(seen(path, index=1), seen(path, EXPLICIT_LITTLE, index=1)) <= 1


@pytest.mark.parametrize(
    ("label", "coding", "model", "syntax"),
    [
        ("YBR_FULL_422", {"subsampling": "4:2:2"}, "YBR_FULL", JPEG_BASELINE),
        ("YBR_FULL_422", {"subsampling": "4:2:0"}, "YBR_FULL", JPEG_BASELINE),
        ("YBR_FULL", {"subsampling": "4:4:4"}, "YBR_FULL", JPEG_BASELINE),
        ("RGB", {"subsampling": "4:2:2"}, "RGB", EXPLICIT_LITTLE),
        ("RGB", {"keep_rgb": True}, "RGB", EXPLICIT_LITTLE),
        ("YBR_FULL_422", {"keep_rgb": True}, "YBR_FULL", EXPLICIT_LITTLE),
    ],
)
def test_colour_jpeg_goes_as_it_is_only_if_it_fits_its_label(label, coding, model, syntax, tmp_path):
    stream = codestreams.lossy_jpeg(RGB, **coding)
    path = write_coded(
        tmp_path / "in.dcm", RGB[None], JPEG_BASELINE, [stream], PhotometricInterpretation=label
    )
    attributes, frame = served(path)
    assert (attributes["00280004"]["Value"], frame.syntax) == ([model], syntax)
    assert attributes["00282110"]["Value"] == ["01"]
    expected = np.asarray(Image.open(io.BytesIO(stream)))
    assert largest_difference(seen(path, EXPLICIT_LITTLE), expected) <= 2
    assert largest_difference(seen(path, decoding_plugin="pillow" * (syntax == JPEG_BASELINE)), expected) <= 2


def test_jpeg_that_was_repacked_as_jpeg_xl_goes_as_the_jpeg_that_it_was(tmp_path):
    stream, label = codestreams.lossy_jpeg(RGB), {"PhotometricInterpretation": "YBR_FULL_422"}
    source = write_coded(tmp_path / "in.dcm", RGB[None], JPEG_BASELINE, [stream], **label)
    report, result = compressed(source, codec="jpegxl")
    assert report.transfer_syntax == syntaxes.JPEGXL_REPACKED
    attributes, frame = served(result)
    assert (attributes["00083002"]["Value"], frame.syntax) == ([JPEG_BASELINE], JPEG_BASELINE)
    assert frame.data.rstrip(b"\0") == stream
    named = served(result, syntaxes.JPEGXL_REPACKED)[1]
    assert named.data == get_frame(pydicom.dcmread(result).PixelData, 0)


@pytest.mark.parametrize("syntax", [each for each in LOSSLESS_CODECS if each not in syntaxes.ANY_JPEGXL])
@pytest.mark.parametrize("form", [{"bits": 12}, {"bits": 12, "signed": True}, {"bits": 8, "samples": 3}])
def test_a_named_syntax_is_coded_without_loss(syntax, form, tmp_path):
    values = picture(1, **form)
    path = write_instance(tmp_path / "in.dcm", values, BitsStored=form["bits"])
    assert np.array_equal(seen(path, syntax), values[0])


def test_no_loss_is_added_on_request(tmp_path):
    with pytest.raises(NotAvailableError, match="transfer syntax"):
        served(write_instance(tmp_path / "in.dcm", picture(bits=8)), JPEG_BASELINE, syntaxes.JPEG2000)


def test_floating_point_frames_are_served_as_they_are(tmp_path):
    values = np.linspace(-1, 1, 24, dtype="<f4").reshape(2, 3, 4)
    floats = {"PixelData": None, "FloatPixelData": values.tobytes(), "BitsAllocated": 32}
    attributes, frame = served(write_instance(tmp_path / "in.dcm", picture(2, 3, 4), **floats), index=1)
    assert (frame.data, attributes["7FE00008"]["BulkDataURI"]) == (values[1].tobytes(), "/7FE00008")


def test_a_zeroed_frame_of_an_archived_jpeg_loop_hides_no_other(tmp_path):
    loop = echo_loop()
    coded = [codestreams.lossy_jpeg(frame, subsampling=1) for frame in loop]
    coded[2] = bytes(len(coded[2]))
    source, path = write_jpeg_loop(tmp_path / "in.dcm", loop, coded), tmp_path / "out.dcm"
    assert compress_file(source, path, profiles.recipe("archive", {})).outcome == "compressed"
    for index in (0, 3, 4):
        assert served(path, JPEG_BASELINE, index=index)[1].data.rstrip(b"\0") == coded[index].rstrip(b"\0")
    with pytest.raises(UndecodableError):
        served(path, index=2)
