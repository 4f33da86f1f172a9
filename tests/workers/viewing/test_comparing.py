import io

import numpy as np
import psutil
import pydicom
import pytest
from PIL import Image
from pydicom.pixels import apply_color_lut

from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.ultrasound_loops import compress, played, write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed
from workers.viewing import comparing
from workers.viewing.models import File, HeldFrame, UndecodableError
from workers.viewing.stored_file import MAX_OPEN_FILES


@pytest.fixture(scope="module")
def inverted_loop(tmp_path_factory):
    """Grey, of odd size, and with all that a video leaves out of how it is displayed."""
    folder = tmp_path_factory.mktemp("loop")
    looks = {"PhotometricInterpretation": "MONOCHROME1", "WindowCenter": 150, "WindowWidth": 320}
    source = write_loop(folder / "a.dcm", echo(6, 191, 255).grey, **looks)
    report, result = compress(source, folder, roi="none", qp=8)
    assert report.quality.video
    return source, result


def pixels_of(png):
    return np.asarray(Image.open(io.BytesIO(png))).astype(int)


def shown(path, index=0, window=(None, None), reference=None, version=None):
    file = File(path, version)
    model = File(reference) if reference else file
    return pixels_of(
        comparing.picture(HeldFrame(file, index), model, comparing.outline(model).window(*window))
    )


def difference(paths, index):
    return comparing.difference(*(HeldFrame(File(path), index) for path in paths), 8)


def test_the_window_is_in_rescaled_units(tmp_path):
    values = np.array([[0, 864, 1064, 1263, 4000]], np.uint16)
    path = write_instance(tmp_path / "a.dcm", values, RescaleIntercept=-1024, RescaleSlope=1)
    assert shown(path, 0, (40, 400)).tolist() == [[0, 0, 128, 255, 255]]


def test_colour_keeps_its_channels_and_takes_a_window_too(tmp_path):
    path = write_instance(tmp_path / "a.dcm", np.array([[[[200, 64, 0]]]], np.uint8))
    assert shown(path).tolist() == [[[200, 64, 0]]]
    assert shown(path, 0, (64, 128)).tolist() == [[[255, 129, 0]]]


def test_a_palette_is_applied_as_pydicom_does():
    path = installed.corpus("ultrasound/cine_barre_palette_rle_10f.dcm")
    data = pydicom.dcmread(path)
    wanted = apply_color_lut(data.pixel_array[4], data)
    assert np.array_equal(shown(path, index=4), wanted >> 8 if wanted.max() > 255 else wanted)


def test_video_is_shown_at_its_originals_size_and_through_its_window(inverted_loop):
    original, result = (shown(path, 3, reference=inverted_loop[0]) for path in inverted_loop)
    assert result.shape == original.shape == (191, 255)
    assert np.abs(result - original).mean() < 1.5
    assert difference(inverted_loop, 3)[1] < 12


def test_video_frames_are_right_in_any_order(inverted_loop):
    wanted = played(result := inverted_loop[1])
    for index in (4, 3, 0, 5, 1, 2, 2, 5):
        assert np.abs(shown(result, index) - wanted[index]).max() <= 2


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.uint32])
def test_the_least_difference_shows_and_the_largest_does_not_wrap(tmp_path, dtype):
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    rows = ([[high, high, high, low]], [[high, high - 1, high - 9, high]])
    paths = [write_instance(tmp_path / f"{n}.dcm", np.array(row, dtype)) for n, row in enumerate(rows)]
    made, largest = difference(paths, 0)
    equal, least, more, most = pixels_of(made)[0].sum(-1)
    assert 0 == equal < 100 < least < more < most
    assert largest == high - low


def test_few_files_stay_open_and_none_that_was_deleted(tmp_path):
    def still_open():
        return {file.path for file in psutil.Process().open_files() if str(tmp_path) in file.path}

    paths = [write_instance(tmp_path / f"{n}.dcm", picture(seed=n)) for n in range(7)]
    for path in paths:
        shown(path)
    assert still_open() == set(map(str, paths[-MAX_OPEN_FILES:]))
    paths[-1].unlink()
    shown(paths[-2])
    assert len(still_open()) == MAX_OPEN_FILES - 1


def test_a_replaced_file_is_read_again(tmp_path):
    path = write_instance(tmp_path / "a.dcm", picture(rows=8))
    assert len(shown(path)) == 8
    write_instance(tmp_path / "b.dcm", picture(rows=9)).replace(path)
    assert len(shown(path, version="replaced")) == 9


@pytest.mark.parametrize("name", installed.corpus_names())
def test_each_corpus_file_is_shown_unless_it_has_no_integer_pixels(name):
    path = installed.corpus(name)
    if "PixelData" not in pydicom.dcmread(path, force=True, defer_size=256):
        with pytest.raises(UndecodableError):
            comparing.outline(File(path))
        return
    outline = comparing.outline(File(path))
    last = shown(path, index=outline.count - 1)
    assert last.shape == (outline.rows, outline.columns, 3)[: 3 if outline.color else 2]
    assert last.min() < last.max()
