"""Codecs run for a request run in child processes too, so that a bad file cannot take the API down."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial

from service.api.problems import ProblemError
from workers import logs
from workers.machine import usable_cores
from workers.sandbox.process import Sandbox, SandboxError

_WAIT_SECONDS = 120
_WAIT_FOR_SAME_SECONDS = 2
_MAX_REMEMBERED = 256


class Sandboxes:
    """Each starts when first needed. The last one used is lent first, since its caches are warm."""

    def __init__(self) -> None:
        self._idle = [Sandbox("workers.pipeline.restore") for _ in range(min(max(2, usable_cores()), 8))]
        self._returned = threading.Condition()
        self._last_used: dict[Hashable, Sandbox] = {}

    @contextmanager
    def borrowed(self, stream: Hashable = None) -> Iterator[Sandbox]:
        """For the same `stream`, if possible the same one as before, whose decoder can go on from there."""
        sandbox = self._take(stream)
        try:
            yield sandbox
        finally:
            self._give_back(sandbox)

    def preload(self) -> None:
        """Start two, one after the other, and have them load the archive's codecs."""
        for sandbox in self._idle[-2:]:
            with self._returned:
                self._returned.wait_for(partial(self._idle.__contains__, sandbox))
                self._idle.remove(sandbox)
            try:
                sandbox.call("workers.viewing.wado.preloading:load")
            except (SandboxError, OSError) as error:
                logs.warning("codecs not preloaded", cause=str(error))
            finally:
                self._give_back(sandbox)

    def _give_back(self, sandbox: Sandbox) -> None:
        with self._returned:
            self._idle.append(sandbox)
            self._returned.notify_all()

    def _take(self, stream: Hashable) -> Sandbox:
        with self._returned:
            same = self._last_used.pop(stream, None)
            if same and self._returned.wait_for(lambda: same in self._idle, _WAIT_FOR_SAME_SECONDS):
                sandbox = same
            elif self._returned.wait_for(lambda: self._idle, _WAIT_SECONDS):
                sandbox = self._idle[-1]
            else:
                raise ProblemError(503, "too many images are being decoded; try again")
            self._idle.remove(sandbox)
            if stream is not None:
                self._last_used[stream] = sandbox
                if len(self._last_used) > _MAX_REMEMBERED:
                    del self._last_used[next(iter(self._last_used))]
            return sandbox
