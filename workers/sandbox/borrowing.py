"""The child processes in which the listener decodes and recodes for retrievals."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from workers.machine import usable_cores
from workers.sandbox.process import Sandbox


class Sandboxes:
    """Each starts only when a form has to be made. One is held while its instance is sent."""

    def __init__(self) -> None:
        self._vacancies = threading.Semaphore(min(max(4, usable_cores()), 8))
        self._idle: list[Sandbox] = []

    @contextmanager
    def borrowed(self) -> Iterator[Sandbox]:
        with self._vacancies:
            try:
                sandbox = self._idle.pop()
            except IndexError:
                sandbox = Sandbox("workers.pipeline.restore")
            try:
                yield sandbox
            finally:
                self._idle.append(sandbox)
