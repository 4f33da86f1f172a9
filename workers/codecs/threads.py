"""Coding the frames of one instance on several cores. The codec libraries release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from workers import machine

Item = TypeVar("Item")
Value = TypeVar("Value")

_MAX_THREADS = 4
"""Reading, writing and comparing stay in one thread, so more would gain little."""
_MIN_FRAME_BYTES = 1 << 17
"""A smaller frame is coded in about the time that handing it over takes."""
_MAX_BYTES_IN_HAND = 128 << 20


def count_for(frames: int, frame_bytes: int) -> int:
    if frame_bytes < _MIN_FRAME_BYTES:
        return 1
    return max(1, min(frames, machine.usable_cores(), _MAX_THREADS, _MAX_BYTES_IN_HAND // frame_bytes - 1))


def groups_ahead(group_bytes: int) -> int:
    """Return how many groups of frames other threads may decode while the caller reads one."""
    if group_bytes < _MIN_FRAME_BYTES:
        return 0
    return min(machine.usable_cores() - 1, _MAX_THREADS - 1, _MAX_BYTES_IN_HAND // group_bytes)


def map_in_order(function: Callable[[Item], Value], items: Iterable[Item], threads: int) -> Iterator[Value]:
    """As `map`. The items are drawn in the caller's thread, at most `threads` ahead of the value given."""
    if threads < 2:
        yield from map(function, items)
        return
    pending: deque[Future[Value]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
