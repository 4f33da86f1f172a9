import io

import numpy as np
import pytest
from PIL import Image

from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import item, voi_lut
from tests.support.peers import installed
from tests.support.peers.dicomweb import largest_difference
from tests.support.peers.installed import corpus
from workers.viewing.wado import rendered, reports
from workers.viewing.wado.models import OutsideImageError, Rendering, Viewport


def rendering(path, index=0, **asked):
    return np.asarray(
        Image.open(io.BytesIO(rendered.picture(path, index, "image/png", Rendering(**asked), None)))
    )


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
    installed.run("dcmj2pnm", "--no-overlays", "--write-raw-pnm", *options, path, tmp_path / "theirs.pnm")
    assert (
        largest_difference(rendering(path, window=window), np.asarray(Image.open(tmp_path / "theirs.pnm")))
        <= 2
    )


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
    assert reports.text(path, "text/plain") == b"Report\nPARTIAL\nFinding: <b>&\n  Size: 4.5 mm\n"
    assert b"<li>Finding: &lt;b&gt;&amp;<ul><li>Size: 4.5 mm</li></ul></li>" in reports.text(
        path, "text/html"
    )
