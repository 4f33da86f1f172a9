"""The cache of originals: files that can be made again, in the data folder's `cache/`.

All processes share it, and anyone may delete from it at any time. Nothing in it is synced or trusted:
`catalog.reading` checks each file that it takes. No error of the cache reaches a caller.
"""

import fcntl
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from workers.storage import permissions
from workers.storage.base import CACHE, LocalFile
from workers.storage.folder import local_file

LOCK = "cache.lock"
"""It also holds the sum of the files' sizes, so that adding one file does not list them all."""
_SHARE_KEPT = 0.9
"""A full cache is cut to this share of its room, so that it is listed seldom."""
_USE_NOTED_SECONDS = 60


@dataclass
class _Sum:
    size: int


@dataclass(frozen=True)
class OriginalsCache:
    """Each original is found by the key of the result that it is rebuilt from."""

    root: Path
    max_bytes: float
    min_free_bytes: float
    denied: int
    """The mode bits that nothing in it gets."""

    def read(self, key: str, folder: Path | None = None) -> LocalFile | None:
        """Return a file unchecked, as `Storage.read` does, or None."""
        if self.max_bytes:
            with suppress(OSError):
                _note_use(path := self._path(key), time.monotonic() // _USE_NOTED_SECONDS)
                return local_file(path, folder)
        return None

    def holds(self, key: str) -> bool:
        return os.path.exists(self._path(key))  # noqa: PTH110 - it never raises

    def put(self, source: Path, key: str, is_wanted: Callable[[], bool] = lambda: True) -> None:
        """Keep a link to `source`, or a copy, if it fits. No `discard` comes between `is_wanted` and that."""
        if not self.max_bytes:
            return
        with suppress(OSError), self._locked() as held:
            target, size = self._path(key), source.stat().st_size
            if size > (room := self._room(held.size)) or target.exists() or not is_wanted():
                return
            if held.size + size > room:
                held.size = self._cut_to(_SHARE_KEPT * room - size)
            self._folder.mkdir(0o777 & ~self.denied, exist_ok=True)
            permissions.restrict(source, self.denied)
            _link_or_copy(source, target)
            held.size += size
            os.utime(target)

    def discard(self, *keys: str) -> None:
        if not (keys and (self._stamp() or (self.root / LOCK).exists())):
            return
        with suppress(OSError), self._locked() as held:
            for path in map(self._path, keys):
                with suppress(FileNotFoundError):
                    size = path.stat().st_size
                    path.unlink()
                    held.size -= size

    def trim(self, wanted_bytes: float = 0) -> None:
        """Drop what exceeds the cache's room, and at least `wanted_bytes`. The longest unused go first."""
        if self._stamp():
            with suppress(OSError), self._locked() as held:
                if held.size > (most := max(0, min(self._room(held.size), held.size - wanted_bytes))):
                    held.size = self._cut_to(most)

    def size(self) -> int:
        if self._stamp():
            with suppress(OSError), self._locked() as held:
                return held.size
        return 0

    def room(self) -> float:
        """Return the most that it may hold now."""
        return self._room(self.size())

    @property
    def _folder(self) -> Path:
        return self.root / CACHE

    def _path(self, key: str) -> Path:
        return self._folder / key.rpartition("/")[2]

    def _room(self, size: int) -> float:
        """The cache takes at most half of the room that intake could use."""
        return min(self.max_bytes, (shutil.disk_usage(self.root).free + size - self.min_free_bytes) / 2)

    def _stamp(self) -> int:
        """Return a number that changes when a file is added or deleted; 0 if there is no folder."""
        with suppress(OSError):
            return self._folder.stat().st_ctime_ns
        return 0

    @contextmanager
    def _locked(self) -> Iterator[_Sum]:
        """Yield the sum of sizes, for the block to keep true. If others changed the folder, it is counted."""
        lock = os.open(self.root / LOCK, os.O_RDWR | os.O_CREAT, 0o666 & ~self.denied)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            stamp, _, size = (recorded := os.read(lock, 64)).strip().partition(b" ")
            is_true = stamp == b"%d" % self._stamp() and size.isdigit()
            yield (held := _Sum(int(size) if is_true else sum(size for _, size, _ in self._listed())))
            if (line := (b"%d %d" % (self._stamp(), held.size)).ljust(64)) != recorded:
                with suppress(OSError):  # the disk is full, and the next caller counts again
                    os.pwrite(lock, line, 0)
        finally:
            os.close(lock)

    def _listed(self) -> Iterator[tuple[int, int, str]]:
        """Yield each file's time of last use, its size and its name."""
        with suppress(FileNotFoundError), os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    if entry.is_file():
                        yield entry.stat().st_mtime_ns, entry.stat().st_size, entry.name

    def _cut_to(self, most: float) -> int:
        """Return the size that is left."""
        newest_first = sorted(self._listed(), reverse=True)
        left = sum(size for _, size, _ in newest_first)
        while newest_first and left > most:
            _, size, name = newest_first.pop()
            (self._folder / name).unlink(missing_ok=True)
            left -= size
        return left


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:
        try:
            target.touch(source.stat().st_mode & 0o777)
            shutil.copyfile(source, target)
        except OSError:
            target.unlink(missing_ok=True)
            raise


@lru_cache(maxsize=4096)
def _note_use(path: Path, _minute: float) -> None:
    """A file that has been touched is hashed again, so a process touches it once a minute at most."""
    with suppress(OSError):
        os.utime(path)
