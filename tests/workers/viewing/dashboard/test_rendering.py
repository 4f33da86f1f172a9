import io
from collections import OrderedDict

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
from workers.viewing import open_images
from workers.viewing.dashboard import rendering
from workers.viewing.dashboard.views import NoPictureError, Pair, View, Window
from workers.viewing.open_files import MAX_FILES


@pytest.fixture(autouse=True)
def _fresh_caches(monkeypatch):
    monkeypatch.setattr(open_images, "_frames", OrderedDict())
    yield
    open_images._images.close()


@pytest.fixture(scope="module")
def inverted_loop(tmp_path_factory):
    """Grey, of odd size, and with all that a video leaves out of how it is displayed."""
    folder = tmp_path_factory.mktemp("loop")
    looks = {"PhotometricInterpretation": "MONOCHROME1", "WindowCenter": 150, "WindowWidth": 320}
    source = write_loop(folder / "a.dcm", echo(6, 191, 255).grey, **looks)
    report, result = compress(source, folder, roi="none", qp=8)
    assert report.quality.video
    return Pair(source, result)


def pixels_of(rendered):
    return np.asarray(Image.open(io.BytesIO(rendered.data))).astype(int)


def shown(pair, view=View.ORIGINAL, index=0, *window):
    return pixels_of(rendering.picture(pair, view, index, Window(*window)))


def test_the_window_is_in_rescaled_units(tmp_path):
    values = np.array([[0, 864, 1064, 1263, 4000]], np.uint16)
    pair = Pair(write_instance(tmp_path / "a.dcm", values, RescaleIntercept=-1024, RescaleSlope=1), None)
    assert shown(pair, View.ORIGINAL, 0, 40, 400).tolist() == [[0, 0, 128, 255, 255]]


def test_colour_keeps_its_channels_and_takes_a_window_too(tmp_path):
    pair = Pair(write_instance(tmp_path / "a.dcm", np.array([[[[200, 64, 0]]]], np.uint8)), None)
    assert shown(pair).tolist() == [[[200, 64, 0]]]
    assert shown(pair, View.ORIGINAL, 0, 64, 128).tolist() == [[[255, 129, 0]]]


def test_a_palette_is_applied_as_pydicom_does():
    path = installed.corpus("ultrasound/cine_barre_palette_rle_10f.dcm")
    data = pydicom.dcmread(path)
    wanted = apply_color_lut(data.pixel_array[4], data)
    assert np.array_equal(shown(Pair(path, None), index=4), wanted >> 8 if wanted.max() > 255 else wanted)


def test_video_is_shown_at_its_originals_size_and_through_its_window(inverted_loop):
    original, result = (shown(inverted_loop, view, 3) for view in (View.ORIGINAL, View.RESULT))
    assert result.shape == original.shape == (191, 255)
    assert np.abs(result - original).mean() < 1.5
    assert rendering.difference(inverted_loop, 3, 8).figure < 12


def test_video_frames_are_right_in_any_order_and_with_a_small_cache(inverted_loop, monkeypatch):
    wanted, alone = played(inverted_loop.result), Pair(None, inverted_loop.result)
    monkeypatch.setattr(open_images, "MAX_CACHED_BYTES", 2 * wanted[0].nbytes)
    for index in (4, 3, 0, 5, 1, 2, 2, 5):
        assert np.abs(shown(alone, View.RESULT, index) - wanted[index]).max() <= 2
        assert len(open_images._frames) <= 2


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.uint32])
def test_the_least_difference_shows_and_the_largest_does_not_wrap(tmp_path, dtype):
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    rows = ([[high, high, high, low]], [[high, high - 1, high - 9, high]])
    pair = Pair(*(write_instance(tmp_path / f"{n}.dcm", np.array(row, dtype)) for n, row in enumerate(rows)))
    made = rendering.difference(pair, 0, 8)
    equal, least, more, most = pixels_of(made)[0].sum(-1)
    assert 0 == equal < 100 < least < more < most
    assert made.figure == high - low


def test_few_files_stay_open_and_none_that_was_deleted(tmp_path):
    def still_open():
        return {file.path for file in psutil.Process().open_files() if str(tmp_path) in file.path}

    paths = [write_instance(tmp_path / f"{n}.dcm", picture(seed=n)) for n in range(7)]
    for path in paths:
        shown(Pair(path, None))
    assert still_open() == set(map(str, paths[-MAX_FILES:]))
    paths[-1].unlink()
    shown(Pair(paths[-2], None))
    assert len(still_open()) == MAX_FILES - 1


def test_a_replaced_file_is_read_again(tmp_path):
    pair = Pair(write_instance(tmp_path / "a.dcm", picture(rows=8)), None)
    assert len(shown(pair)) == 8
    write_instance(tmp_path / "b.dcm", picture(rows=9)).replace(pair.original)
    assert len(shown(pair)) == 9


@pytest.mark.parametrize("name", installed.corpus_names())
def test_each_corpus_file_is_shown_unless_it_has_no_integer_pixels(name):
    pair = Pair(installed.corpus(name), None)
    if "PixelData" not in pydicom.dcmread(pair.original, force=True, defer_size=256):
        with pytest.raises(NoPictureError):
            rendering.outline(pair)
        return
    outline = rendering.outline(pair)
    last = shown(pair, index=outline.count - 1)
    assert last.shape == (outline.rows, outline.columns, 3)[: 3 if outline.color else 2]
    assert last.min() < last.max()
