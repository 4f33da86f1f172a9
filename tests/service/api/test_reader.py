import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.api.reader import Cache, FileReader, GroupDecoder
from tests.support.inputs import codestreams
from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers.decoders import by_pacspress, compressed
from tests.support.product.services import until
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA
from workers.sandbox.process import Pool, Sandbox, StoppedError
from workers.viewing import frames
from workers.viewing.models import File, HeldFrame, UndecodableError

LASTING = File(Path(__file__))
FRAMES = picture(24, 32, 48, bits=8, samples=3, noise=0)


@pytest.fixture
def decoded(monkeypatch):
    """The index of each frame that a sandbox decodes. One that starts a group again repeats them."""
    indices, decode = [], GroupDecoder._decode

    def counted(*given):
        frames = decode(*given)
        indices.extend(frames)
        return frames

    monkeypatch.setattr(GroupDecoder, "_decode", counted)
    return indices


@pytest.fixture(scope="module")
def sandboxes():
    pool = Pool()
    yield pool
    pool.close()


@pytest.fixture(params=["archive", "video"])
def loop(request, tmp_path):
    if request.param == "video":
        stream = codestreams.video(tmp_path, FRAMES, "-c:v", "libx264", "-pix_fmt", "yuv420p")
        path = write_coded(tmp_path / "in.dcm", FRAMES, syntaxes.H264[0], [stream])
    else:
        source = write_instance(tmp_path / "in.dcm", FRAMES)
        report, path = compressed(source, "archive", group_frames=8, codec="jpegls")
        assert report.transfer_syntax == syntaxes.ARCHIVE
    return File(path), by_pacspress(path)


def test_a_group_is_decoded_once_however_many_ask_at_the_same_time(sandboxes, loop, decoded):
    (file, expected), reader = loop, FileReader(sandboxes, 1 << 20)
    order = np.random.default_rng(0).permutation(np.arange(48) % 24).tolist()
    together = threading.Barrier(len(order))

    def ask(index):
        together.wait()
        return reader.held_frame(file, index).cached.data

    with ThreadPoolExecutor(len(order)) as pool:
        assert list(pool.map(ask, order)) == [expected[index].tobytes() for index in order]
    assert sorted(decoded) == list(range(24))


def test_a_loop_that_is_played_is_decoded_once_and_again_only_if_it_was_dropped(sandboxes, loop, decoded):
    file, expected = loop
    for cache_bytes, is_once in ((1 << 20, True), (1, False)):
        reader = FileReader(sandboxes, cache_bytes)
        for index in (*range(24), 1):
            assert reader.held_frame(file, index).cached.data == expected[index].tobytes()
        assert (decoded == list(range(24))) == is_once
        decoded.clear()


def test_a_damaged_group_fails_all_who_wait_for_it_and_no_other(sandboxes, tmp_path):
    path = compressed(write_instance(tmp_path / "in.dcm", FRAMES), "archive", group_frames=8, codec="jpegls")[
        1
    ]
    with Instance(path) as instance:
        second = instance.elements[PIXEL_DATA].fragments[2]
    content = bytearray(path.read_bytes())
    content[second.offset + second.length // 2] ^= 0x10
    path.write_bytes(content)
    file, reader = File(path), FileReader(sandboxes, 1 << 20)
    with ThreadPoolExecutor(8) as pool:
        errors = [each.exception() for each in [pool.submit(reader.held_frame, file, n) for n in range(24)]]
    assert [isinstance(each, UndecodableError) for each in errors] == [False] * 8 + [True] * 8 + [False] * 8


def test_a_frame_that_is_slow_to_decode_is_kept_once_it_has_been_shown(sandboxes, tmp_path):
    path = compressed(write_instance(tmp_path / "in.dcm", FRAMES), codec="jpeg2000")[1]
    file, reader = File(path), FileReader(sandboxes, 1 << 20)
    assert reader.held_frame(file, 2).cached is None
    first = reader.held_frame(file, 2, to_show=True)
    assert reader.held_frame(file, 2, to_show=True).cached is first.cached
    assert first.cached.data == FRAMES[2].tobytes()


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9000)), min_size=1))
def test_the_cache_stays_within_its_limit_and_keeps_the_newest(entries):
    cache = Cache(20_000)
    for key, size in entries:
        cache.put((LASTING, key), size, size)
        assert cache.get((LASTING, key)) == size
    assert sum(cache.get((LASTING, key)) or 0 for key in range(10)) <= cache.size <= 20_000


def test_a_failure_is_not_remembered():
    cache = Cache(20_000)
    with pytest.raises(ZeroDivisionError):
        cache.get_or_make((LASTING,), lambda: 1 / 0)
    assert cache.get_or_make((LASTING,), lambda: 1) == cache.get_or_make((LASTING,), lambda: 2) == 1


def test_what_was_read_from_a_deleted_file_is_forgotten(tmp_path):
    (path := tmp_path / "file").touch()
    cache = Cache(20_000)
    cache.put((File(path), 0), b"frame", 5)
    cache.put((LASTING, 0), b"other", 5)
    path.unlink()
    until(lambda: cache.get((File(path), 0)) is None)
    assert cache.get((LASTING, 0)) == b"other"


def test_playing_decodes_the_next_group_though_nobody_waits_for_it(sandboxes, tmp_path, decoded, monkeypatch):
    monkeypatch.setattr("service.api.reader.usable_cores", lambda: 2)
    monkeypatch.setattr("service.api.reader._AHEAD_SECONDS", 600)
    source = write_instance(tmp_path / "in.dcm", FRAMES)
    file = File(compressed(source, "archive", group_frames=8, codec="jpegls")[1])
    FileReader(sandboxes, 1 << 20).read_ahead(file, 1)
    until(lambda: sorted(decoded) == list(range(16)))


def test_a_group_is_not_decoded_for_a_caller_that_has_left():
    with closing(Pool(1)) as pool:
        groups, caller = GroupDecoder(pool, Cache(1 << 20)), Sandbox(pool)
        with Sandbox(pool).holding(), ThreadPoolExecutor(1) as thread:
            waiting = thread.submit(groups.frame, LASTING, 0, 7, caller)
            caller.stop()
            assert isinstance(waiting.exception(), StoppedError)
        until(lambda: not groups._demands)
        assert groups._frames.size == 0  # neither a frame nor a failure


@pytest.mark.parametrize("syntax", [syntaxes.EXPLICIT_LITTLE, syntaxes.JPEGLS_LOSSLESS])
def test_a_frame_that_needs_no_conversion_is_read_with_no_child(sandboxes, tmp_path, monkeypatch, syntax):
    path = write_instance(tmp_path / "in.dcm", FRAMES)
    file = File(path if syntax == syntaxes.EXPLICIT_LITTLE else compressed(path, codec="jpegls")[1])
    reader = FileReader(sandboxes, 1 << 20)
    reader.stored_frame(file, 0)
    monkeypatch.delattr(Sandbox, "call")
    for index in range(24):
        assert reader.stored_frame(file, index) == frames.frame(HeldFrame(file, index), (syntax,))


def test_planes_of_colour_are_not_served_as_they_lie(sandboxes, tmp_path):
    file = File(write_instance(tmp_path / "in.dcm", 0 * FRAMES, PlanarConfiguration=1))
    assert FileReader(sandboxes, 1 << 20).stored_frame(file, 1) is None
