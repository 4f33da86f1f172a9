"""What was last decoded, within a limit on memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_ENTRY_BYTES = 1024
"""Counted for each entry besides its value, so that many small ones are bounded too."""


class Cache:
    """Drops what was least recently used, but never the newest entry. For any number of threads."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._under_way: dict[Hashable, Future[Any]] = {}
        self._lock = threading.Lock()
        self.size = 0

    def get(self, key: Hashable) -> Any:
        """None if it is not held."""
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: object, size: int) -> None:
        with self._lock:
            self.size += size + _ENTRY_BYTES - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size + _ENTRY_BYTES
            while self.size > self._max_bytes and len(self._entries) > 1:
                self.size -= self._entries.popitem(last=False)[1][1]

    def get_or_make(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int] = lambda _: 0) -> T:
        """Callers that come with the same key while `make` runs get its value, or its error, too."""
        ours: Future[T] = Future()
        with self._lock:
            first: Future[T] = self._under_way.setdefault(key, ours)
        if first is ours:
            try:
                if (value := self.get(key)) is None:
                    self.put(key, value := make(), size(value))
                ours.set_result(value)
            except BaseException as error:  # noqa: BLE001 - raised again below
                ours.set_exception(error)
            with self._lock:
                del self._under_way[key]
        return first.result()
