import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.api.dicomweb.cache import Cache
from service.api.dicomweb.reader import FileReader, FileVersion
from service.api.sandboxes import Sandboxes
from tests import codestreams
from tests.decoders import by_pacspress, compressed
from tests.instances import picture, write_coded, write_instance
from workers.codecs import syntaxes

FRAMES = picture(24, 32, 48, bits=8, samples=3, noise=0)


class CountingReader(FileReader):
    def __init__(self, *given):
        super().__init__(*given)
        self.decoded = []

    def call(self, function, *given, **named):
        made = super().call(function, *given, **named)
        self.decoded += [made.number] if function.endswith("decode_group") else []
        return made


@pytest.fixture(scope="module")
def sandboxes():
    pool = Sandboxes()
    yield pool
    for sandbox in pool._idle:
        sandbox.close()


@pytest.fixture(params=["archive", "video"])
def loop(request, tmp_path):
    """In three groups."""
    if request.param == "video":
        stream = codestreams.video(tmp_path, FRAMES, "-c:v", "libx264", "-pix_fmt", "yuv420p")
        path = write_coded(tmp_path / "in.dcm", FRAMES, syntaxes.H264[0], [stream])
    else:
        source = write_instance(tmp_path / "in.dcm", FRAMES)
        report, path = compressed(source, "archive", group_frames=8, codec="jpegls")
        assert report.transfer_syntax == syntaxes.ARCHIVE
    return FileVersion.of(path, ""), by_pacspress(path)


def test_a_group_is_decoded_once_however_many_ask_at_the_same_time(sandboxes, loop):
    (file, expected), reader = loop, CountingReader(sandboxes, 1 << 20)
    order = np.random.default_rng(0).permutation(np.arange(48) % 24).tolist()
    together = threading.Barrier(len(order))

    def ask(index):
        together.wait()
        return reader.held_frame(file, index).data

    with ThreadPoolExecutor(len(order)) as pool:
        assert list(pool.map(ask, order)) == [expected[index].tobytes() for index in order]
    assert sorted(reader.decoded) == [0, 1, 2]


def test_with_room_for_one_group_an_earlier_one_is_decoded_again(sandboxes, loop):
    (file, expected), reader = loop, CountingReader(sandboxes, 1)
    for index in (0, 7, 8, 23, 16, 1):
        assert reader.held_frame(file, index).data == expected[index].tobytes()
    assert reader.decoded == [0, 1, 2, 0]


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9000)), min_size=1))
def test_the_cache_stays_within_its_limit_and_keeps_the_newest(entries):
    cache = Cache(20_000)
    for key, size in entries:
        cache.put(key, size, size)
        assert cache.get(key) == size
    assert sum(cache.get(key) or 0 for key in range(10)) <= cache.size <= 20_000


def test_a_failure_is_not_remembered():
    cache = Cache(20_000)
    with pytest.raises(ZeroDivisionError):
        cache.get_or_make("key", lambda: 1 / 0)
    assert cache.get_or_make("key", lambda: 1) == cache.get_or_make("key", lambda: 2) == 1
