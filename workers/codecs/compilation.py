"""Whether this process is compiling a codec, which finishes no frame meanwhile and yet is not hung."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LONGEST_SECONDS = 600
"""Compiling takes under a minute. After this long it is hung after all."""

_started: list[float] = []
listeners: list[Callable[[str], None]] = []
"""Each is given the name of a function that has to be compiled, before that begins."""


@contextmanager
def under_way() -> Iterator[None]:
    _started.append(time.monotonic())
    try:
        yield
    finally:
        _started.pop()


def is_under_way() -> bool:
    return any(time.monotonic() - moment < _LONGEST_SECONDS for moment in _started[:1])
