import numpy as np
import pytest

from tests.support.inputs.codestreams import lossy_jpeg
from tests.support.inputs.instances import picture, write_coded, write_instance
from workers.codecs import syntaxes, threads
from workers.codecs.archive import pixels
from workers.codecs.archive.jpeg_model.group import Model
from workers.codecs.base import CodecError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.pipeline import profiles
from workers.pipeline.run import compress_file

LOOP = picture(1, 64, 64, noise=40) // 2 + picture(9, 64, 64, bits=3, noise=1)


@pytest.fixture
def result(tmp_path, monkeypatch):
    """Three groups, of which one is decoded ahead."""
    monkeypatch.setattr(threads, "groups_ahead", lambda _: 1)
    recipe = profiles.recipe("archive", {"preset": "fast", "group_frames": 3})
    compress_file(write_instance(tmp_path / "in.dcm", LOOP), tmp_path / "out.dcm", recipe)
    return tmp_path / "out.dcm"


def test_reading_ahead_decodes_each_group_once_and_keeps_the_order(result, monkeypatch):
    decoded, decode = [], pixels.decode
    monkeypatch.setattr(pixels, "decode", lambda *given: decoded.append(1) or decode(*given))
    with Instance(result) as instance:
        assert np.array_equal(list(Pixels(instance, read_ahead=True)), LOOP)
    assert len(decoded) == 3


def test_a_damaged_group_that_is_read_ahead_spoils_only_its_own_frames(result):
    with Instance(result) as instance:
        at = instance.elements[PIXEL_DATA].fragments[2].end - 20
    data = bytearray(result.read_bytes())
    data[at] ^= 1
    result.write_bytes(data)
    with Instance(result) as instance:
        frames = Pixels(instance, read_ahead=True)
        assert np.array_equal(frames[2], LOOP[2])
        with pytest.raises(CodecError, match="damaged"):
            frames[3]
        assert np.array_equal(frames[6], LOOP[6])


def test_the_first_frame_of_a_jpeg_loop_is_decoded_without_the_rest(tmp_path, monkeypatch):
    frames = picture(6, bits=8)
    source = write_coded(tmp_path / "in.dcm", frames, syntaxes.JPEG_BASELINE, map(lossy_jpeg, frames))
    compress_file(source, tmp_path / "out.dcm", profiles.recipe("archive", {}))
    decoded, code = [], Model.code
    monkeypatch.setattr(Model, "code", lambda *given: decoded.append(1) or code(*given))
    with Instance(tmp_path / "out.dcm") as instance:
        assert Pixels(instance).jpeg(0).startswith(lossy_jpeg(frames[0]))
    assert len(decoded) == 1
