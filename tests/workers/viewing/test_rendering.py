import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pydicom.uid import XRayAngiographicImageStorage

from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import item, voi_lut
from tests.support.peers import installed
from tests.support.peers.dicomweb import largest_difference
from tests.support.peers.installed import corpus
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display
from workers.dicom.presentation.grayscale import Window
from workers.viewing import comparing, metadata
from workers.viewing import rendering as rendered
from workers.viewing.models import File, HeldFrame, OutsideImageError, Rendering, UndecodableError, Viewport


def rendering(path, index=0, **asked):
    made = rendered.picture(HeldFrame(File(path), index), "image/png", Rendering(**asked))
    return np.asarray(Image.open(io.BytesIO(made)))


def on_the_dashboard(path):
    """Through the window that the page is told of, and sends back."""
    outline = comparing.outline(File(path))
    window = outline.window(outline.window_center, outline.window_width)
    return np.asarray(Image.open(io.BytesIO(comparing.picture(HeldFrame(File(path), 0), File(path), window))))


def by_dcmtk(path, folder, *options):
    installed.run("dcmj2pnm", "--no-overlays", "--write-raw-pnm", *options, path, folder / "theirs.pnm")
    return np.asarray(Image.open(folder / "theirs.pnm"))


@pytest.mark.parametrize(
    ("name", "window", "options"),
    [
        ("other/ct_signed", (40, 400, "LINEAR"), ["+Ww", 40, 400]),
        ("other/ct_signed", (40, 400, "SIGMOID"), ["+Ww", 40, 400, "+Wfs"]),
        ("other/modality_lut_signed", None, ["+Wm"]),
        ("other/cr_mono1_no_preamble", None, ["+Wi", 1]),
        ("other/mr_bigendian", None, ["+Wi", 1]),
        ("other/us_palette_bigendian", None, []),
        ("ultrasound/still_acuson_ybrfull_rle", None, []),
    ],
)
def test_pictures_are_those_of_dcmtk(name, window, options, tmp_path):
    path = corpus(f"{name}.dcm")
    assert largest_difference(rendering(path, window=window), by_dcmtk(path, tmp_path, *options)) <= 2
    assert window or largest_difference(on_the_dashboard(path), rendering(path)) <= 1


WINDOW = {"WindowCenter": 512, "WindowWidth": 800}
X_RAY = {"SOPClassUID": XRayAngiographicImageStorage, "PixelIntensityRelationship": "LOG"}
SQUARES = np.arange(1024) ** 2 // 1024


@pytest.mark.parametrize(
    ("attributes", "options"),
    [
        ({"ModalityLUTSequence": [voi_lut(SQUARES, bits=16)], **WINDOW}, ["+Wi", 1]),
        ({"ModalityLUTSequence": [voi_lut(SQUARES, bits=16)], **WINDOW, **X_RAY}, ["+Wi", 1]),
        ({"ModalityLUTSequence": [voi_lut(SQUARES, bits=8)], **WINDOW, **X_RAY}, ["+Wi", 1]),
        ({"RescaleSlope": 3, "RescaleIntercept": 0, **WINDOW, **X_RAY}, ["+Wi", 1]),
        ({"VOILUTFunction": "SIGMOID", **WINDOW}, ["+Wi", 1, "+Wfs"]),
        ({"VOILUTSequence": [voi_lut(SQUARES, bits=10)]}, ["+Wl", 1]),
        ({"VOILUTSequence": [voi_lut(SQUARES, bits=8)]}, ["+Wm"]),
    ],
    ids=["modality", "xa", "xa-wrong-depth", "xa-rescaled", "sigmoid", "voi", "voi-wrong-depth"],
)
def test_viewers_and_the_dashboard_get_the_tables_and_windows_of_dcmtk(attributes, options, tmp_path):
    ramp = np.arange(1024, dtype=np.uint16).reshape(32, 32)
    path = write_instance(tmp_path / "in.dcm", ramp, BitsStored=10, **attributes)
    theirs = by_dcmtk(path, tmp_path, *options)
    assert largest_difference(rendering(path), theirs) <= 1
    assert largest_difference(on_the_dashboard(path), theirs) <= 1


def test_a_window_narrower_than_one_is_applied_exactly(tmp_path):
    scale = {"RescaleSlope": 0.0005, "RescaleIntercept": 0, "WindowCenter": 0.25, "WindowWidth": 0.5}
    path = write_instance(tmp_path / "in.dcm", np.array([[0, 200, 600, 1000]], np.uint16), **scale)
    assert rendering(path).tolist() == on_the_dashboard(path).tolist() == [[0, 51, 153, 255]]


def test_a_damaged_modality_lut_is_named_as_the_cause(tmp_path):
    table = voi_lut(range(8))
    table.LUTDescriptor = [256, 0, 8]
    with pytest.raises(UndecodableError, match="modality lookup table is damaged"):
        rendering(write_instance(tmp_path / "in.dcm", picture(bits=8), ModalityLUTSequence=[table]))


def test_each_frame_has_the_window_of_its_functional_group(tmp_path):
    windows = [item(FrameVOILUTSequence=[item(WindowCenter=centre, WindowWidth=2)]) for centre in (150, 250)]
    shared = item(PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=0)])
    groups = {"PerFrameFunctionalGroupsSequence": windows, "SharedFunctionalGroupsSequence": [shared]}
    path = write_instance(tmp_path / "in.dcm", np.full((2, 4, 4), 100, np.uint16), **groups)
    assert [rendering(path, index).max() for index in (0, 1)] == [255, 0]


def test_a_voi_lut_is_applied_where_there_is_no_window(tmp_path):
    values = picture(bits=8)
    path = write_instance(tmp_path / "in.dcm", values, VOILUTSequence=[voi_lut(np.arange(256) // 2)])
    assert np.array_equal(rendering(path), values[0] // 2)


def test_a_viewport_crops_flips_and_keeps_the_shape(tmp_path):
    values = picture(1, 40, 80, bits=8)
    path = write_instance(tmp_path / "in.dcm", values)
    assert rendering(path, viewport=Viewport(20, 20)).shape == (10, 20)
    assert rendering(path, viewport=Viewport(400, 80)).shape == (80, 160)
    assert np.array_equal(rendering(path, viewport=Viewport(30, 30, 10, 5, 30, 20)), values[0, 5:25, 10:40])
    assert np.array_equal(rendering(path, viewport=Viewport(80, 40, 0, 0, -80, -40)), values[0, ::-1, ::-1])
    with pytest.raises(OutsideImageError, match="80 x 40"):
        rendering(path, viewport=Viewport(10, 10, 80))


def test_a_reports_text_stays_text(tmp_path):
    def named(name, **more):
        return item(ConceptNameCodeSequence=[item(CodeMeaning=name)], **more)

    size = item(NumericValue="4.5", MeasurementUnitsCodeSequence=[item(CodeValue="mm")])
    finding = named(
        "Finding", TextValue="<b>&", ContentSequence=[named("Size", MeasuredValueSequence=[size])]
    )
    root = {each.keyword: each.value for each in named("Report", ContentSequence=[finding])}
    path = write_instance(tmp_path / "in.dcm", ValueType="CONTAINER", CompletionFlag="PARTIAL", **root)
    assert metadata.report(File(path), "text/plain") == b"Report\nPARTIAL\nFinding: <b>&\n  Size: 4.5 mm\n"
    assert b"<li>Finding: &lt;b&gt;&amp;<ul><li>Size: 4.5 mm</li></ul></li>" in metadata.report(
        File(path), "text/html"
    )


NOT_AS_DCMTK = {
    "jpll_ybr_called_rgb.dcm": "DCMTK believes the label, and shows false colours",
    "us_ybr422_odd_columns.dcm": "DCMTK shears it",
    "xa_jpeg12_stored10_overshoot.dcm": "DCMTK shows its brightest pixels black",
    "xa_window_under_one.dcm": "DCMTK takes no window that is narrower than 1",
}


def dcmtk_window(path):
    """DCMTK reads no functional groups and no decimal comma, so it is told our window where it finds none."""
    with Instance(path, scratch=Path(tempfile.gettempdir())) as instance:
        if "PixelData" not in instance or not (display := Display(Pixels(instance))).is_grey:
            return []
        own = display.grayscale.own(0)
        if not isinstance(own, Window):
            return ["+Wl", 1] if own else [] if instance.number("BitsAllocated") == 8 else ["+Wm"]
        is_plain = "WindowCenter" in instance and "," not in instance.text("WindowCenter")
        return ["+Wi", 1] if is_plain else ["+Ww", own.center, own.width]


def test_every_shared_file_that_dcmtk_shows_is_shown_alike(tmp_path):
    paths, differing, compared = sorted(corpus("other").parents[1].rglob("*.dcm")), set(), 0
    for path in paths:
        options = ["--no-overlays", "--write-raw-pnm", *dcmtk_window(path)]
        if installed.run("dcmj2pnm", *options, path, tmp_path / "theirs.pnm", check=False).returncode == 0:
            compared += 1
            if largest_difference(rendering(path), np.asarray(Image.open(tmp_path / "theirs.pnm"))) > 2:
                differing.add(path.name)

    assert differing == NOT_AS_DCMTK.keys() & {path.name for path in paths}
    assert compared > len(paths) / 2
