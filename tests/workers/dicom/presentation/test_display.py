import numpy as np
import pytest

from tests.support.inputs.ultrasound_loops import palette, rendered_by_dcmtk, voi_lut, write_loop
from tests.support.peers import installed
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display

RAMP = np.arange(256, dtype=np.uint8).reshape(1, 16, 16).repeat(2, 0)
WIDE_RAMP = (RAMP.astype(np.uint16) * 4).astype("<u2")
COLOURS = np.random.default_rng(0).integers(0, 256, (3, 1024))


def shown(source):
    with Instance(source) as instance:
        pixels = Pixels(instance)
        return np.stack([np.atleast_3d(Display(pixels).presented(frame)) for frame in pixels]).astype(int)


def packed(count):
    return [table[:count].astype("u1").tobytes() + bytes(count % 2) for table in COLOURS]


def words(count, scale):
    return [(table[:count] * scale).astype("<u2").tobytes() for table in COLOURS]


@pytest.mark.parametrize("encoding", ["+te", "+ti", "+tb"])
@pytest.mark.parametrize(
    ("frames", "tables", "descriptor"),
    [
        (RAMP, packed(256), (256, 0, 8)),
        (RAMP, packed(255), (255, 0, 8)),
        (RAMP, packed(101), (101, 50, 8)),
        (RAMP, packed(256), (256, 0, 16)),
        (RAMP, words(256, 1), (256, 0, 8)),
        (RAMP, words(256, 1), (256, 0, 16)),
        (RAMP, words(256, 257), (256, 0, 8)),
        (RAMP, words(255, 256), (255, 1, 16)),
        (WIDE_RAMP, packed(1024), (1024, 0, 8)),
        (WIDE_RAMP, words(600, 257), (600, 300, 16)),
    ],
    ids=lambda value: str(value) if isinstance(value, tuple) else "",
)
def test_a_palette_is_read_however_its_entries_are_packed(frames, tables, descriptor, encoding, tmp_path):
    source = write_loop(tmp_path / "a.dcm", frames, **palette(tables, descriptor))
    installed.run("dcmconv", encoding, source, source)
    count, first, _ = descriptor
    assert np.array_equal(shown(source), COLOURS.T[(frames.astype(int) - first).clip(0, count - 1)])


@pytest.mark.parametrize(
    "attributes",
    [
        {"PhotometricInterpretation": "PALETTE COLOR"},
        palette(packed(100)),
        palette(words(200, 257)),
        palette(packed(256), (256, 0)),
        palette([np.array([0, 1, 0, 1, 0, 9], "<u2").tobytes()] * 3, kind="Segmented"),  # a line of no length
        palette([np.array([0, 1, 0, 2, 2, 0, 0], "<u2").tobytes()] * 3, kind="Segmented"),  # copies itself
        {"VOILUTSequence": [voi_lut(np.arange(256) * 16, bits=8)]},
    ],
)
def test_a_damaged_table_is_refused(attributes, tmp_path):
    with pytest.raises(UnreadablePixelsError, match=r"palette|lookup table"):
        shown(write_loop(tmp_path / "a.dcm", RAMP, **attributes))


@pytest.mark.parametrize(
    ("attributes", "options"),
    [
        ({"PresentationLUTShape": "INVERSE"}, ""),
        ({"PhotometricInterpretation": "MONOCHROME1"}, ""),
        ({"PhotometricInterpretation": "MONOCHROME1", "PresentationLUTShape": "INVERSE"}, ""),
        ({"WindowCenter": [60, 128], "WindowWidth": [100, 256]}, "+Wi 1"),
        ({"WindowCenter": 60, "WindowWidth": 100, "PhotometricInterpretation": "MONOCHROME1"}, "+Wi 1"),
        ({"WindowCenter": 100, "WindowWidth": 150, "VOILUTFunction": "SIGMOID"}, "+Wi 1"),
        ({"WindowCenter": 100, "WindowWidth": 300, "RescaleSlope": 2, "RescaleIntercept": -50}, "+Wi 1"),
        ({"WindowCenter": 0, "WindowWidth": 0}, ""),
        ({"VOILUTSequence": [voi_lut(4095 * np.linspace(0, 1, 200) ** 0.6, 20, 12)]}, "+Wl 1"),
        (palette(packed(255), (255, 0, 8)), ""),
    ],
)
def test_a_frame_is_presented_as_dcmtk_renders_it(attributes, options, tmp_path):
    source = write_loop(tmp_path / "a.dcm", RAMP, **attributes)
    assert np.abs(shown(source) - rendered_by_dcmtk(source, *options.split())).max() <= 1


def test_an_exact_window_spans_its_width(tmp_path):
    window = {"WindowCenter": 12, "WindowWidth": 4, "VOILUTFunction": "LINEAR_EXACT"}
    levels = shown(write_loop(tmp_path / "a.dcm", RAMP, **window))[0].ravel()
    assert levels[9:16].tolist() == [0, 0, 64, 128, 191, 255, 255]


def test_partial_range_colour_is_shown_in_full_range(tmp_path):
    black, white, red = (16, 128, 128), (235, 128, 128), (81, 90, 240)
    frames = np.uint8([[[black, white], [red, red]]])
    source = write_loop(tmp_path / "a.dcm", frames, PhotometricInterpretation="YBR_PARTIAL_422")
    assert np.abs(shown(source)[0] - [[(0, 0, 0), (255, 255, 255)], [(255, 0, 0)] * 2]).max() <= 1
