import threading
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.codecs import threads


@settings(max_examples=20)
@given(st.lists(st.integers(0, 2), max_size=12), st.integers(1, 4))
def test_values_keep_their_order_and_few_items_are_in_hand(delays, count):
    drawn = []

    def items():
        for item in enumerate(delays):
            drawn.append(threading.get_ident())
            yield item

    given_back = []
    for number in threads.map_in_order(lambda item: time.sleep(item[1] / 1000) or item[0], items(), count):
        assert len(drawn) <= number + count + 1
        given_back.append(number)
    assert given_back == list(range(len(delays)))
    assert set(drawn) <= {threading.get_ident()}


def test_two_items_are_worked_on_at_once():
    both = threading.Barrier(2, timeout=30)
    assert sorted(threads.map_in_order(lambda _: both.wait(), "ab", 2)) == [0, 1]


def test_an_error_comes_in_its_items_place():
    values = threads.map_in_order(lambda n: 6 // n, [3, 2, 0, 1], 3)
    assert [next(values), next(values)] == [2, 3]
    with pytest.raises(ZeroDivisionError):
        next(values)


@pytest.mark.parametrize(
    ("frames", "megabytes", "expected"),
    [(1, 2, 1), (3, 2, 3), (99, 2, 4), (99, 0.01, 1), (99, 40, 2), (99, 500, 1)],
)
def test_threads_are_bounded_by_frames_and_by_memory(monkeypatch, frames, megabytes, expected):
    monkeypatch.setattr(threads.machine, "usable_cores", lambda: 64)
    assert threads.count_for(frames, int(megabytes * 2**20)) == expected
