"""Codecs run for a request run in child processes too, so that a bad file cannot take the API down."""

from collections.abc import Iterator
from contextlib import contextmanager
from queue import Empty, LifoQueue

from service.api.problems import ProblemError
from workers.machine import usable_cores
from workers.pipeline.sandbox import Sandbox

_WAIT_SECONDS = 120


class Sandboxes:
    """Each starts when first needed. The last one used is lent first, since its caches are warm."""

    def __init__(self) -> None:
        self._idle: LifoQueue[Sandbox] = LifoQueue()
        for _ in range(min(max(2, usable_cores()), 8)):
            self._idle.put(Sandbox("workers.pipeline.restore"))

    @contextmanager
    def borrowed(self) -> Iterator[Sandbox]:
        try:
            sandbox = self._idle.get(timeout=_WAIT_SECONDS)
        except Empty:
            raise ProblemError(503, "too many images are being decoded; try again") from None
        try:
            yield sandbox
        finally:
            self._idle.put(sandbox)
