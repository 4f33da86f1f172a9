"""Reads stored files for WADO-RS and the dashboard: in sandboxes, and with one cache of decoded frames."""

import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, TypeVar, TypeVarTuple, cast

from workers import logs
from workers.catalog import reading
from workers.catalog.records import StoredFile, StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.machine import usable_cores
from workers.sandbox import remote
from workers.sandbox.process import BusyError, Pool, Sandbox, SandboxError, StoppedError
from workers.storage.disk import MB
from workers.viewing.models import CodedFrame, Description, File, HeldFrame, Outline, Places

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
_Group = tuple[File, int]
_Key = tuple[File, *tuple[Hashable, ...]]

_HEADER_CACHE_BYTES = 64 * MB
_ENTRY_BYTES = 1024
"""Counted for each entry besides its value, so that many small ones are bounded too."""
_LOOK_SECONDS, _REST_FACTOR = 1, 50
_ASK_SECONDS = 0.25
_AHEAD_SECONDS = 3
"""Decoding ahead ends this long after a viewer last had a frame of the loop."""
_JPEG_RATIO = 8


def checked(store: Store, file: StoredFile) -> File:
    """Return a stored file for `FileReader` and `workers.viewing`. Raises `DamagedError`."""
    local = reading.checked(store, file)
    return File(local.path, local.version)


def cached(store: Store, instance: StoredInstance) -> File | None:
    """Return an original from the cache. Each use may touch it, so its times are no part of its version."""
    local = reading.cached(store, instance)
    return File(local.path, (instance.original_sha256, local.path.stat().st_ino)) if local else None


class Cache:
    """Drops what was least recently used, but never the newest entry. For any number of threads.

    A key starts with a file. What was read from a file goes within moments of it, whoever deletes that.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._entries: OrderedDict[_Key, tuple[Any, int]] = OrderedDict()
        self._under_way: dict[_Key, Future[Any]] = {}
        self._lock = threading.Lock()
        self._is_watching = False
        self.size = 0

    def get(self, key: _Key) -> Any:
        """None if it is not held."""
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: _Key, value: object, size: int) -> None:
        with self._lock:
            self.size += size + _ENTRY_BYTES - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size + _ENTRY_BYTES
            while self.size > self._max_bytes and len(self._entries) > 1:
                self.size -= self._entries.popitem(last=False)[1][1]
            if not self._is_watching:
                self._is_watching = True
                threading.Thread(target=self._watch, daemon=True).start()

    def drop_deleted(self) -> None:
        with self._lock:
            keys = list(self._entries)
        deleted = {file for file in {key[0] for key in keys} if not file.is_there()}
        with self._lock:
            for key in keys if deleted else ():
                if key[0] in deleted:
                    self.size -= self._entries.pop(key, (None, 0))[1]

    def _watch(self) -> None:
        while True:
            started = time.monotonic()
            self.drop_deleted()
            with self._lock:
                if not self._entries:
                    self._is_watching = False
                    return
            time.sleep(max(_LOOK_SECONDS, _REST_FACTOR * (time.monotonic() - started)))

    def get_or_make(self, key: _Key, make: Callable[[], T], size: Callable[[T], int] = lambda _: 0) -> T:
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


@dataclass
class _Demand:
    """What is wanted of one group."""

    answers: dict[int, Future[CodedFrame]] = field(default_factory=dict)
    waiters: Counter[int] = field(default_factory=Counter)
    ahead: int | None = None
    """The frame up to which to decode though nobody waits, until the time `ahead_until`."""
    ahead_until: float = 0

    def next_frame(self) -> int | None:
        return min(self.answers, default=self.ahead if time.monotonic() < self.ahead_until else None)


class GroupDecoder:
    """One sandbox decodes a group for all who wait, and answers each as it passes that one's frame.

    It stops when nobody waits, so a thumbnail costs one frame. The next request goes on from there.
    """

    def __init__(self, sandboxes: Pool, frames: Cache) -> None:
        self._sandboxes, self._frames = sandboxes, frames
        self._demands: dict[_Group, _Demand] = {}
        self._lock, self._cores = threading.Lock(), usable_cores()

    def frame(self, file: File, number: int, index: int, caller: Sandbox | None = None) -> CodedFrame:
        """Return a frame of the group with this number. Raises `StoppedError` once `caller` is stopped."""
        with self._lock:
            held: CodedFrame | None = self._frames.get((file, index))
            if held:
                return held
            demand = self._demand((file, number))
            answer = demand.answers.setdefault(index, Future())
            demand.waiters[index] += 1
        while not (caller and caller.stopped):
            if wait([answer], _ASK_SECONDS).done:
                return answer.result()
        with self._lock:
            demand.waiters[index] -= 1
            if not demand.waiters[index] and demand.answers.get(index) is answer:
                del demand.answers[index]
        raise StoppedError

    def read_ahead(self, file: File, groups: Iterable[tuple[int, int]]) -> None:
        """Decode these groups while cores are free. Each is given as its number and its last frame."""
        with self._lock:
            for number, last in groups:
                if self._frames.get((file, last)) or self._frames.get((file, "failed", number)):
                    continue
                if (file, number) not in self._demands and len(self._demands) >= self._cores:
                    return
                demand = self._demand((file, number))
                demand.ahead, demand.ahead_until = last, time.monotonic() + _AHEAD_SECONDS

    def _demand(self, group: _Group) -> _Demand:
        if group not in self._demands:
            self._demands[group] = _Demand()
            threading.Thread(target=self._serve, args=[group], daemon=True).start()
        return self._demands[group]

    def _serve(self, group: _Group) -> None:
        try:
            with (sandbox := Sandbox(self._sandboxes)).holding(group):
                wanted = self._hand_over(group, {})
                while wanted is not None:
                    wanted = self._hand_over(group, self._decode(sandbox, group[0], wanted))
        except Exception as error:  # noqa: BLE001 - raised again in each request that waits
            with self._lock:
                self._frames.put((group[0], "failed", group[1]), True, 0)
                for answer in self._demands.pop(group).answers.values():
                    answer.set_exception(error)

    def _decode(self, sandbox: Sandbox, file: File, index: int) -> dict[int, CodedFrame]:
        return sandbox.call(remote.viewing.frames.advance, file, index)

    def _hand_over(self, group: _Group, frames: dict[int, CodedFrame]) -> int | None:
        """Answer those who wait for these frames, and return the first frame that is still wanted."""
        with self._lock:
            demand = self._demands[group]
            for index, frame in frames.items():
                self._frames.put((group[0], index), frame, len(frame.data))
                if index in demand.answers:
                    demand.answers.pop(index).set_result(frame)
                    del demand.waiters[index]
            if demand.ahead in frames:
                demand.ahead = None
            if (wanted := demand.next_frame()) is None:
                del self._demands[group]
            return wanted


class FileReader:
    """Keeps what was last read of each file, for any number of threads."""

    def __init__(self, sandboxes: Pool, frame_cache_bytes: int) -> None:
        self._sandboxes, self._ahead_bytes = sandboxes, frame_cache_bytes // 4
        self._headers, self._frames = Cache(_HEADER_CACHE_BYTES), Cache(frame_cache_bytes)
        self._groups, self._cores = GroupDecoder(sandboxes, self._frames), usable_cores()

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

    def stored_frame(self, file: File, index: int) -> CodedFrame | None:
        """Return a loop's frame straight from its file, if it lies there as viewers get it."""
        found = self.description(file)
        if found.frames < 2 or found.group_starts:
            return None
        places: Places = self._kept(self._headers, lambda made: made.size, remote.viewing.frames.places, file)
        return places.read(file, index)

    def read_ahead(self, file: File, index: int) -> None:
        """For a loop that is being played: decode the rest of this frame's group, and the next groups."""
        found = self.description(file)
        if not found.group_starts or found.video_syntax:
            return
        frame_bytes = found.frame_bits / 8 / (1 if found.syntax == syntaxes.EXPLICIT_LITTLE else _JPEG_RATIO)
        first = found.group_of(index)
        ends = (*found.group_starts[first + 1 : first + 2 + self._cores], found.frames)[: self._cores + 1]
        fitting = (end - 1 for end in ends if (end - index) * frame_bytes <= self._ahead_bytes)
        self._groups.read_ahead(file, enumerate(fitting, first))

    def held_frame(
        self, file: File, index: int, *, to_show: bool = False, caller: Sandbox | None = None
    ) -> HeldFrame:
        """Return a frame, from the cache if it belongs to a group. Its index must be one that the file has.

        A frame that is to be shown is also cached if it is slow to decode, so that its window can be dragged.
        """
        found = self.description(file)
        if found.group_starts:
            return HeldFrame(file, index, self._groups.frame(file, found.group_of(index), index, caller))
        if not (to_show and found.is_slow_to_decode):
            return HeldFrame(file, index)
        unpack = remote.viewing.frames.unpacked
        cached = self._kept(self._frames, lambda made: len(made.data), unpack, file, index)
        return HeldFrame(file, index, cached)

    def _kept(
        self, cache: Cache, size: Callable[[T], int], read: Callable[[File, *Ts], T], file: File, *more: *Ts
    ) -> T:
        """Call `read` in a sandbox, unless the cache has its answer."""
        key = cast(_Key, (file, read, *more))
        held: T | None = cache.get(key)
        return held or cache.get_or_make(key, lambda: Sandbox(self._sandboxes).call(read, file, *more), size)
