"""The data folder's own files: scratch, the cache, locks and reserved room."""

import copy
import errno
import fcntl
import hashlib
import os
import shutil
import time
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from workers.dicom.errors import LimitError
from workers.settings.store import StoreSettings
from workers.storage import cache, permissions
from workers.storage.base import CACHE, KINDS, STATES

MB = 1 << 20
_OTHER_ENTRIES = (
    CACHE,
    cache.LOCK,
    "scratch",
    "store-id",
    "scratch.lock",
    "jobs.lock",
    "serve.lock",
    "scrub.lock",
)
_ABANDONED_SECONDS = 24 * 3600
_CHECK_ROOM_BYTES = 32 * MB
_DATABASE_ROOM_BYTES = 64 * MB
_RESERVE_BYTES, _RESERVE_STEP_BYTES = 2 * MB, MB // 4
_DELETIONS_LOCK = "retention.lock"


class DiskFullError(Exception):
    """There is too little room to take anything in."""


class Disk:
    def __init__(self, settings: StoreSettings) -> None:
        self.root = settings.data
        self.scratch = self.root / "scratch"
        """Unfinished disk. Nothing here has been acknowledged."""
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.denied = permissions.denied_bits(self.root)
        self._set_limits(settings)
        folders = [each.folder for each in settings.destinations.values() if each.folder]
        permissions.restrict_root(self.root, self.denied, folders)
        self.make_scratch()
        (self.root / _DELETIONS_LOCK).touch(self.file_mode)  # a backup can only pause deletions if it exists
        self._in_use = os.open(self.root / "scratch.lock", os.O_RDWR | os.O_CREAT, self.file_mode)
        weakref.finalize(self, os.close, self._in_use)
        fcntl.flock(self._in_use, fcntl.LOCK_SH)

    def under(self, settings: StoreSettings) -> "Disk":
        """With other limits. It shares this one's lock, so this one must be kept."""
        other = copy.copy(self)
        other._set_limits(settings)
        return other

    def _set_limits(self, settings: StoreSettings) -> None:
        self._min_free = settings.limits.min_free_mb * MB
        self.cache = cache.OriginalsCache(
            self.root, settings.store.cache_mb * MB, self._min_free, self.denied
        )

    @property
    def file_mode(self) -> int:
        return 0o666 & ~self.denied

    def make_scratch(self) -> None:
        self.scratch.mkdir(0o777 & ~self.denied, exist_ok=True)

    def restrict(self, *others: Path) -> None:
        """Close what the folder holds at its top, whichever release or library made it, and `others`."""
        for path in (*(self.root / name for name in (*KINDS, STATES, *_OTHER_ENTRIES)), *others):
            permissions.restrict(path, self.denied)

    def scratch_path(self, suffix: str = ".dcm") -> Path:
        return self.scratch / f"{uuid.uuid4().hex}{suffix}"

    @contextmanager
    def temporary_folder(self, size: int = 0) -> Iterator[Path]:
        """Yield a private folder for about `size` bytes.

        It is in scratch. While that disk is full or read-only it is in the system's folder for temporary
        files, so that reads go on.
        """
        is_usable = self.make_room(size + _RESERVE_BYTES) and os.access(self.root, os.W_OK)
        with TemporaryDirectory(prefix="pacspress-", dir=self.scratch if is_usable else None) as folder:
            yield Path(folder)

    def reserve_room(self) -> None:
        """Set a little room aside for the audit log, against the day that another program fills the disk."""
        if self.has_room():
            with suppress(OSError), open(self.root / "reserve", "ab", opener=self._create) as reserve:
                if reserve.tell() < _RESERVE_BYTES:
                    os.posix_fallocate(reserve.fileno(), 0, _RESERVE_BYTES)

    def release_room(self) -> None:
        """Give back a part of the reserve, if any is left."""
        with suppress(OSError):
            reserve = self.root / "reserve"
            os.truncate(reserve, max(0, reserve.stat().st_size - _RESERVE_STEP_BYTES))

    @contextmanager
    def unless_deletions_paused(self) -> Iterator[bool]:
        """Yield whether stored files may be deleted until the block ends."""
        with open(self.root / _DELETIONS_LOCK, "ab", opener=self._create) as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                is_free = False
            else:
                is_free = True
            yield is_free

    def _create(self, path: str, flags: int) -> int:
        return os.open(path, flags, self.file_mode)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def make_room(self, size: float) -> bool:
        """Return whether more than `size` bytes are free, once the cache has given way as far as needed."""
        while (lacking := size - self.free_bytes()) >= 0:
            before = self.cache.size()
            self.cache.trim(lacking + 1)
            if self.cache.size() >= before:
                return self.free_bytes() > size
        return True

    def has_room(self) -> bool:
        return self.make_room(self._min_free)

    def has_room_to_work(self, size: int) -> bool:
        """Results may use the room that intake leaves, but not its last part, which the database needs."""
        return self.make_room(size + min(self._min_free / 4, _DATABASE_ROOM_BYTES))

    def require_room(self) -> None:
        if not self.has_room():
            raise DiskFullError(f"the disk has less than {self._min_free / MB:,.0f} MB free")

    def clear_scratch_if_alone(self) -> None:
        """Delete all of it, unless another process, such as a separate worker, has the folder open."""
        with suppress(OSError):
            fcntl.flock(self._in_use, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.clear_scratch(0)
        fcntl.flock(self._in_use, fcntl.LOCK_SH)

    def clear_scratch(self, older_than_seconds: float = _ABANDONED_SECONDS) -> None:
        """Delete what killed processes left behind."""
        for path in self.scratch.iterdir():
            with suppress(OSError):
                if time.time() - path.stat().st_ctime >= older_than_seconds:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def deletions_paused(data: Path) -> Iterator[None]:
    """No process deletes a stored file meanwhile. It makes no lock: the caller may be another user."""
    if not (data / _DELETIONS_LOCK).exists():
        yield
        return
    with (data / _DELETIONS_LOCK).open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield


class Spool:
    """A file on its way in, hashed as it is written. Closing deletes it, unless it has been moved."""

    def __init__(self, disk: Disk, max_bytes: float, path: Path | None = None) -> None:
        """A file with a `path` of its caller's is never stored, and so is not hashed."""
        disk.require_room()
        self.path = path or disk.scratch_path()
        self.size = 0
        self._disk, self._max_bytes = disk, max_bytes
        self._digest = None if path else hashlib.sha256()
        self._descriptor: int | None = os.open(
            self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, disk.file_mode
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, data: bytes | memoryview) -> None:
        """Raises `LimitError`, `DiskFullError` or `OSError`."""
        if self._descriptor is None:
            raise ValueError("the spool is finished")
        if self.size + len(data) > self._max_bytes:
            raise LimitError(f"it is larger than {self._max_bytes / MB:,g} MB, the limit")
        if (self.size + len(data)) // _CHECK_ROOM_BYTES > self.size // _CHECK_ROOM_BYTES:
            self._disk.require_room()
        if self._digest:
            self._digest.update(data)
        self.size += len(data)
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except OSError as error:
                held = self._disk.cache.size()
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    self._disk.cache.trim(held)
                if self._disk.cache.size() >= held:
                    raise

    def finish(self) -> str:
        """End the writing, and give the SHA-256."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
        return self._digest.hexdigest() if self._digest else ""

    def close(self) -> None:
        self.finish()
        self.path.unlink(missing_ok=True)
