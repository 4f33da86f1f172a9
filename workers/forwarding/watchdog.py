"""Telling a sender that is slow from one that is stuck."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Watchdog:
    """One thread notes its progress; another reads `idle_seconds`."""

    def __init__(self) -> None:
        self._progress_at = time.monotonic()
        self._is_paused = False

    @property
    def idle_seconds(self) -> float:
        return 0 if self._is_paused else time.monotonic() - self._progress_at

    def note_progress(self) -> None:
        self._progress_at = time.monotonic()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that has a limit of its own, as a codec's has."""
        self._is_paused = True
        try:
            yield
        finally:
            self.note_progress()
            self._is_paused = False
