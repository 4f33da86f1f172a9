"""Reads stored files for WADO-RS and the dashboard: in sandboxes, and with one cache of decoded frames."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any, TypeVar, TypeVarTuple

from workers import logs
from workers.catalog import reading
from workers.catalog.records import StoredFile
from workers.catalog.store import Store
from workers.sandbox import remote
from workers.sandbox.process import BusyError, Pool, Sandbox, SandboxError
from workers.storage.disk import MB
from workers.viewing.models import CodedFrame, Description, File, HeldFrame, Outline

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
_Group = tuple[File, int]

_HEADER_CACHE_BYTES = 64 * MB
_ENTRY_BYTES = 1024
"""Counted for each entry besides its value, so that many small ones are bounded too."""


def checked(store: Store, file: StoredFile) -> File:
    """Return a stored file for `FileReader` and `workers.viewing`. Raises `DamagedError`."""
    local = reading.checked(store, file)
    return File(local.path, local.version)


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


class GroupDecoder:
    """One sandbox decodes a group for all who wait, and answers each as it passes that one's frame.

    It stops when nobody waits, so a thumbnail costs one frame. The next request goes on from there.
    """

    def __init__(self, sandboxes: Pool, frames: Cache) -> None:
        self._sandboxes, self._frames = sandboxes, frames
        self._waiting: dict[_Group, dict[int, Future[CodedFrame]]] = {}
        self._lock = threading.Lock()

    def frame(self, file: File, number: int, index: int) -> CodedFrame:
        """`number` is that of the frame's group."""
        group = file, number
        with self._lock:
            cached: CodedFrame | None = self._frames.get((file, index))
            if cached:
                return cached
            if group not in self._waiting:
                threading.Thread(target=self._serve, args=[group], daemon=True).start()
            answer = self._waiting.setdefault(group, {}).setdefault(index, Future())
        return answer.result()

    def _serve(self, group: _Group) -> None:
        try:
            with (sandbox := Sandbox(self._sandboxes)).holding(group):
                with self._lock:
                    wanted: int | None = min(self._waiting[group])
                while wanted is not None:
                    wanted = self._hand_over(group, self._decode(sandbox, group[0], wanted))
        except Exception as error:  # noqa: BLE001 - raised again in each request that waits
            with self._lock:
                for answer in self._waiting.pop(group).values():
                    answer.set_exception(error)

    def _decode(self, sandbox: Sandbox, file: File, index: int) -> dict[int, CodedFrame]:
        return sandbox.call(remote.viewing.frames.advance, file, index)

    def _hand_over(self, group: _Group, frames: dict[int, CodedFrame]) -> int | None:
        """Gives the first frame that is still waited for."""
        with self._lock:
            waiting = self._waiting[group]
            for index, frame in frames.items():
                self._frames.put((group[0], index), frame, len(frame.data))
                if index in waiting:
                    waiting.pop(index).set_result(frame)
            if not waiting:
                del self._waiting[group]
            return min(waiting, default=None)


class FileReader:
    """Keeps what was last read of each file, for any number of threads."""

    def __init__(self, sandboxes: Pool, frame_cache_bytes: int) -> None:
        self._sandboxes = sandboxes
        self._headers, self._frames = Cache(_HEADER_CACHE_BYTES), Cache(frame_cache_bytes)
        self._groups = GroupDecoder(sandboxes, self._frames)

    def preload(self) -> None:
        """Start two children, one after the other, and have them load the archive's codecs."""
        first, second = Sandbox(self._sandboxes), Sandbox(self._sandboxes)
        try:
            first.call(remote.viewing.rendering.preload)
            with ExitStack() as held:
                with first.holding():  # so that the second gets another child
                    held.enter_context(second.holding())
                second.call(remote.viewing.rendering.preload)
        except (SandboxError, BusyError, OSError) as error:
            logs.warning("codecs not preloaded", cause=str(error))

    def description(self, file: File) -> Description:
        describe = remote.viewing.metadata.describe
        return self._kept(self._headers, lambda made: 40 * len(made.group_starts), describe, file)

    def outline(self, file: File) -> Outline:
        return self._kept(self._headers, lambda _: 0, remote.viewing.comparing.outline, file)

    def attributes(self, file: File, bulk_root: str) -> bytes:
        return self._kept(self._headers, len, remote.viewing.metadata.attributes, file, bulk_root)

    def held_frame(self, file: File, index: int, *, to_show: bool = False) -> HeldFrame:
        """Return a frame, from the cache if it belongs to a group. Its index must be one that the file has.

        A frame that is to be shown is also cached if it is slow to decode, so that its window can be dragged.
        """
        found = self.description(file)
        if found.group_starts:
            return HeldFrame(file, index, self._groups.frame(file, found.group_of(index), index))
        if not (to_show and found.is_slow_to_decode):
            return HeldFrame(file, index)
        unpack = remote.viewing.frames.unpacked
        cached = self._kept(self._frames, lambda made: len(made.data), unpack, file, index)
        return HeldFrame(file, index, cached)

    def _kept(self, cache: Cache, size: Callable[[T], int], read: Callable[[*Ts], T], *arguments: *Ts) -> T:
        """Call `read` in a sandbox, unless the cache has its answer."""
        sandbox = Sandbox(self._sandboxes)
        return cache.get_or_make((read, *arguments), lambda: sandbox.call(read, *arguments), size)
