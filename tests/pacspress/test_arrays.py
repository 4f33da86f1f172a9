import numpy as np
import pytest

import pacspress
from pacspress import angiography, ultrasound
from tests.support.inputs.ultrasound_phantom import echo
from workers.imaging.simulation.angiogram import Scene, simulate

RUN, ECHO = simulate(Scene(size=512, frames=2)), echo()
FORMS = {
    "array": lambda frames: frames,
    "one frame": lambda frames: frames[0],
    "list": list,
    "iterator": iter,
    "fortran": np.asfortranarray,
    "big endian": lambda frames: frames.astype(frames.dtype.newbyteorder(">")),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_field_is_found_in_frames_of_any_form(form):
    mask = angiography.find_field(FORMS[form](RUN.frames))
    assert mask.dtype == bool
    assert mask[RUN.field].all()
    assert mask.mean() < 0.8


@pytest.mark.parametrize("kind", ["u1", "i2", ">u2", "i8"])
def test_suppression_keeps_the_shape_the_type_the_field_and_the_input(kind):
    frames = (RUN.frames >> 4 * (kind == "u1")).astype(kind)
    frames.flags.writeable = False
    flat = angiography.suppress_background(frames)
    assert (flat.shape, flat.dtype) == (frames.shape, frames.dtype)
    assert np.array_equal(flat[:, RUN.field], frames[:, RUN.field])
    assert np.ptp(flat[:, :20, :20]) == 0 < np.ptp(frames[:, :20, :20])


def test_a_bright_shadow_and_the_papers_method_can_be_asked_for():
    assert not angiography.find_field(4095 - RUN.frames, inverted=True)[0, 0]
    assert (angiography.find_field(RUN.frames, method="paper") == RUN.field).mean() > 0.9


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("frames", [ECHO.frames, ECHO.grey], ids=["rgb", "grey"])
def test_the_scan_area_is_found_in_frames_of_any_form(form, frames):
    mask = ultrasound.find_roi(FORMS[form](frames))
    assert mask.dtype == bool
    assert mask[ECHO.sector].mean() > 0.95
    assert mask[~ECHO.sector].mean() < 0.3


@pytest.mark.parametrize("method", ["lsmv", "hybrid-median", "srad"])
def test_despeckling_smooths_tissue_and_spares_flow_and_what_the_mask_leaves_out(method):
    frame, tissue = ECHO.frames[0].copy(), np.s_[50:80, 230:260]
    smooth = ultrasound.despeckle(frame, method, mask=ECHO.sector)
    assert smooth[tissue].std() < 0.8 * frame[tissue].std()
    spared = ECHO.flow | ~ECHO.sector
    assert np.array_equal(smooth[spared], frame[spared])
    assert np.array_equal(frame, ECHO.frames[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (1, 200), (2, 2), (7, 5), (130, 130)])
@pytest.mark.parametrize("value", [0, 200])
def test_flat_and_tiny_frames_are_left_whole(shape, value):
    frame = np.full(shape, value, np.uint8)
    assert angiography.find_field(frame).all()
    assert angiography.find_field(frame, method="paper").shape == shape
    for method in ("auto", "texture"):
        assert ultrasound.find_roi(frame, method=method).all()
    for method in ("lsmv", "hybrid-median", "srad"):
        assert np.array_equal(ultrasound.despeckle(frame, method), frame)


@pytest.mark.parametrize(
    "function",
    [angiography.find_field, angiography.suppress_background, ultrasound.find_roi, ultrasound.despeckle],
)
def test_a_bad_array_or_method_is_named(function):
    bad = [
        ("image.dcm", "not str"),
        (None, "not NoneType"),
        ([], "rows and columns"),
        (np.zeros(9, "u1"), "rows and columns"),
        (np.zeros((0, 9, 9), "u1"), "rows and columns"),
        (np.full((9, 9), np.nan), "float64"),
        (np.full((9, 9), 1 << 20), "16 bits|int64"),
        (np.zeros((2, 9, 9, 5), "u1"), "shape"),
        (np.zeros((9, 9, 4), "u1"), "shape"),
        ([np.zeros((9, 9), "u1"), np.zeros((8, 8), "u1")], "one shape"),
    ]
    for frames, cause in bad:
        with pytest.raises(pacspress.ArrayError, match=cause):
            function(frames)
    with pytest.raises(pacspress.OptionError, match="best"):
        function(np.zeros((9, 9), "u1"), method="best")
