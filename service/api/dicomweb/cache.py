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

    def shared(self, key: Hashable, work: Callable[[], T]) -> T:
        """Callers that come with the same key while `work` runs get its value, or its error, too."""
        ours: Future[T] = Future()
        with self._lock:
            first: Future[T] = self._under_way.setdefault(key, ours)
        if first is not ours:
            return first.result()
        try:
            value = work()
        except BaseException as error:
            self._finish(key).set_exception(error)
            raise
        self._finish(key).set_result(value)
        return value

    def get_or_make(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int] = lambda _: 0) -> T:
        def work() -> T:
            value: T | None = self.get(key)
            if value is None:
                value = make()
                self.put(key, value, size(value))
            return value

        return self.shared(key, work)

    def _finish(self, key: Hashable) -> Future[Any]:
        with self._lock:
            return self._under_way.pop(key)
