import copy
import errno
import io
import json
import os
import pickle
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pydicom
import pytest
from pydicom import uid

import pacspress
from tests.support.inputs import irregular
from tests.support.inputs.angiograms import write_run
from tests.support.inputs.instances import dataset, picture, write_instance
from tests.support.product import services

FRAMES = picture(3, 40, 48)


@pytest.fixture
def path(tmp_path):
    return write_instance(tmp_path / "in.dcm", FRAMES)


@pytest.fixture(autouse=True)
def nothing_is_left_in_the_temporary_folder(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.glob("pacspress-????????")) == []


def test_every_kind_of_source_gives_the_commands_file_and_report(path, tmp_path):
    line = json.loads(services.pacspress("compress", path, "-o", tmp_path / "out", "--json").stdout)
    data = path.read_bytes()
    with path.open("rb") as file:
        sources = [path, str(path), data, bytearray(data), memoryview(data), io.BytesIO(data), file]
        results = [pacspress.compress(each) for each in (*sources, pydicom.dcmread(path))]
        assert not file.closed
    varying = dict.fromkeys(("input", "output", "seconds"))
    for result in results:
        assert result.data == (tmp_path / "out/in.dcm").read_bytes()
        assert result.report | varying == line | varying
    copied = pickle.loads(pickle.dumps(results[0]))
    assert (copied.data, copied.report.quality.verified_frames, copied.mask) == (results[0].data, 3, None)


def test_a_pipe_is_read_like_a_file(path, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as writer:
        writer.submit(pipe.write_bytes, path.read_bytes())
        assert pacspress.compress(pipe).data == pacspress.compress(path).data


@pytest.mark.parametrize("made", ["by hand", "with no meta", "deferred", "implicit", "deflated", "archive"])
def test_a_dataset_is_taken_and_left_as_it_was(path, made):
    syntax = {"implicit": uid.ImplicitVRLittleEndian, "deflated": uid.DeflatedExplicitVRLittleEndian}
    given = dataset(FRAMES, TransferSyntaxUID=syntax.get(made, uid.ExplicitVRLittleEndian))
    if made == "with no meta":
        del given.file_meta
    elif made == "deferred":
        given = pydicom.dcmread(path, defer_size=100)
    elif made == "archive":
        given = pydicom.dcmread(io.BytesIO(pacspress.compress(path, "archive").data))
    before = copy.deepcopy(given)
    assert np.array_equal(pacspress.dcmread(pacspress.compress(given).data).pixel_array, FRAMES)
    assert list(given.values()) == list(before.values())
    for name in ("file_meta", "preamble"):
        assert getattr(given, name, None) == getattr(before, name, None)


@pytest.mark.parametrize(
    ("frames", "attributes"),
    [
        (FRAMES | 0x8000, {"BitsStored": 12}),
        (picture(2, signed=True), {"BitsStored": 12}),
        (picture(2, samples=3, bits=8), {"PlanarConfiguration": 1}),
        (picture(2, samples=3, bits=8), {"PhotometricInterpretation": "YBR_FULL"}),
    ],
)
def test_both_readers_give_what_pydicom_reads_in_the_source(tmp_path, frames, attributes):
    path = write_instance(tmp_path / "in.dcm", frames, **attributes)
    wanted, result = pydicom.dcmread(path).pixel_array, pacspress.compress(path, codec="rle")
    assert result.report["outcome"] == "compressed"
    read = list(pacspress.iter_frames(result.data))
    assert all(frame.flags.writeable and frame.dtype == wanted.dtype for frame in read)
    assert np.array_equal(read, wanted)
    assert np.array_equal(pacspress.dcmread(result.data).pixel_array, wanted)


def test_floating_point_frames_are_kept_and_can_be_read(tmp_path):
    frames = FRAMES.astype(np.float32) / 7
    path = write_instance(tmp_path / "in.dcm", frames, PixelData=None, FloatPixelData=frames.tobytes())
    assert pacspress.compress(path).data == path.read_bytes()
    assert np.array_equal(list(pacspress.iter_frames(path)), frames)


def test_a_long_run_is_read_in_the_memory_of_a_few_frames(tmp_path):
    frames = picture(1, 256, 256).repeat(100, 0)
    with write_instance(tmp_path / "long.dcm", frames).open("rb") as file:
        read = pacspress.iter_frames(file)
    tracemalloc.start()
    count, peak = sum(1 for _ in read), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 100
    assert peak < frames.nbytes / 10


@pytest.mark.filterwarnings("error::UserWarning")
def test_irregular_files_are_compressed_and_read_in_silence(tmp_path, caplog):
    for name, build in irregular.KINDS.items():
        result = pacspress.compress(build(tmp_path / f"{name}.dcm", "2.25.1"))
        if name not in irregular.NO_IMAGE | irregular.IN_DOUBT:
            assert np.array_equal(list(pacspress.iter_frames(result.data)), irregular.FRAMES), name
            assert pacspress.dcmread(result.data).SOPInstanceUID == "2.25.1", name
    assert caplog.records == []


def test_an_archive_result_gives_its_original_and_another_result_says_why_not(path):
    assert pacspress.original(pacspress.compress(path, "archive").data) == path.read_bytes()
    with pytest.raises(pacspress.RestoreError, match="only the archive profile"):
        pacspress.original(pacspress.compress(path).data)


def test_the_angio_profile_and_the_array_functions_agree(tmp_path):
    frames = pacspress.angiography.simulate()
    write_run(tmp_path / "run.dcm", frames)
    result = pacspress.compress(tmp_path / "run.dcm", "angio")
    assert result.report["fidelity"] == "diagnostically-lossless"
    assert np.array_equal(result.mask == 255, pacspress.angiography.find_field(frames))
    flat = pacspress.angiography.suppress_background(frames)
    assert np.array_equal(pacspress.dcmread(result.data).pixel_array, flat)


def closed(data):
    with io.BytesIO(data) as file:
        return file


def unwritable(_):
    made = dataset()
    made.add_new("Rows", "US", None)
    made["Rows"]._value = "many"
    return made


@pytest.mark.parametrize("function", ["compress", "dcmread", "iter_frames", "original"])
@pytest.mark.parametrize(
    ("make", "kind", "cause"),
    [
        (lambda _: b"", ValueError, "empty|not DICOM"),
        (lambda _: b"plain text " * 99, ValueError, "not DICOM"),
        (lambda data: data[:-99], ValueError, "cut short"),
        (lambda _: "no such file.dcm", FileNotFoundError, "no such file.dcm"),
        (lambda _: ".", OSError, "directory"),
        (lambda _: "a\0b", OSError, "character"),
        (lambda _: None, TypeError, "not NoneType"),
        (lambda _: FRAMES, TypeError, "arrays go to"),
        (lambda _: io.StringIO("text"), TypeError, '"rb"'),
        (closed, TypeError, "closed"),
        (lambda _: pydicom.Dataset(), ValueError, "no SOPClassUID"),
        (unwritable, ValueError, r"cannot be written.*0028,0010"),
    ],
)
def test_a_bad_source_raises_an_error_that_names_the_cause_and_can_be_pickled(
    path, function, make, kind, cause
):
    with pytest.raises(pacspress.Error, match=cause) as raised:
        getattr(pacspress, function)(make(path.read_bytes()))
    copied = pickle.loads(pickle.dumps(raised.value))
    assert isinstance(copied, kind)
    assert (type(copied), str(copied)) == (raised.type, str(raised.value))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"profile": "tiny"}, "tiny"), ({"profile": []}, "list"), ({"qp": 99}, "qp"), ({"colour": 1}, "colour")],
)
def test_a_wrong_option_is_named(path, options, cause):
    with pytest.raises(pacspress.OptionError, match=cause):
        pacspress.compress(path, **options)


def test_frames_that_are_damaged_or_absent_raise(path, tmp_path):
    data = pacspress.compress(path, codec="jpegls").data
    damaged = data[:-400] + b"\xff" * 200 + data[-200:]
    for read in (pacspress.dcmread, lambda source: list(pacspress.iter_frames(source))):
        with pytest.raises(pacspress.RestoreError, match="frame 3"):
            read(damaged)
    with pytest.raises(pacspress.RestoreError, match="no image"):
        pacspress.iter_frames(irregular.KINDS["private_pixels"](tmp_path / "none.dcm", "2.25.1"))


def test_saving_replaces_an_earlier_result_and_nothing_else(path, tmp_path):
    data, target = path.read_bytes(), tmp_path / "small.dcm"
    pacspress.compress(path, codec="rle").save(target)
    result = pacspress.compress(path)
    assert result.save(str(target)).read_bytes() == result.data
    other = pacspress.compress(write_instance(tmp_path / "other.dcm"))
    (tmp_path / "link").symlink_to(path)
    refused = [
        lambda: result.save(tmp_path / "link", overwrite=True),
        lambda: pacspress.compress(data).save(path),
        lambda: pacspress.compress(pydicom.dcmread(path)).save(path, overwrite=True),
        lambda: pacspress.compress(result.data, codec="rle").save(target),
        lambda: other.save(target),
    ]
    for save in refused:
        with pytest.raises(pacspress.ExistingFileError):
            save()
    assert (path.read_bytes(), target.read_bytes()) == (data, result.data)
    assert other.save(target, overwrite=True).read_bytes() == other.data


def test_a_saved_file_is_no_more_readable_than_its_source(path, tmp_path):
    path.chmod(0o600)
    assert pacspress.compress(path).save(tmp_path / "small.dcm").stat().st_mode & 0o777 == 0o600


def test_a_save_that_fails_leaves_no_file(path, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    result = pacspress.compress(path)
    with pytest.raises(pacspress.MissingFileError):
        result.save(tmp_path / "absent/small.dcm")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pacspress.FileError, match="No space"):
        result.save(tmp_path / "small.dcm")
    assert list(tmp_path.iterdir()) == [path]
