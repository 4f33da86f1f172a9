"""The data folder. Files are named after jobs, never after anything that a sender chose."""

import copy
import fcntl
import hashlib
import os
import shutil
import time
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Self

from workers import durable
from workers.dicom.errors import LimitError
from workers.settings.store import StoreSettings
from workers.storage import permissions

MB = 1 << 20
KINDS = ("originals", "results", "masks")
_OTHER_ENTRIES = ("scratch", "store-id", "scratch.lock", "jobs.lock", "serve.lock", "scrub.lock")
_ABANDONED_SECONDS = 24 * 3600
_CHECK_ROOM_BYTES = 32 * MB
_DATABASE_ROOM_BYTES = 64 * MB


class DiskFullError(Exception):
    """There is too little room to take anything in."""


class FileStore:
    def __init__(self, settings: StoreSettings) -> None:
        self.root = settings.data
        self.scratch = self.root / "scratch"
        """Unfinished files. Nothing here has been acknowledged."""
        self._min_free = settings.limits.min_free_mb * MB
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._denied = permissions.denied_bits(self.root)
        folders = [each.folder for each in settings.destinations.values() if each.folder]
        permissions.restrict_root(self.root, self._denied, folders)
        self.make_scratch()
        (self.root / "retention.lock").touch(self.file_mode)  # a backup can only pause deletions if it exists
        self._in_use = os.open(self.root / "scratch.lock", os.O_RDWR | os.O_CREAT, self.file_mode)
        weakref.finalize(self, os.close, self._in_use)
        fcntl.flock(self._in_use, fcntl.LOCK_SH)

    def under(self, settings: StoreSettings) -> "FileStore":
        """With another limit. It shares this one's lock, so this one must be kept."""
        other = copy.copy(self)
        other._min_free = settings.limits.min_free_mb * MB
        return other

    @property
    def file_mode(self) -> int:
        return 0o666 & ~self._denied

    def make_scratch(self) -> None:
        self.scratch.mkdir(0o777 & ~self._denied, exist_ok=True)

    def restrict(self, *others: Path) -> None:
        """Close what the folder holds at its top, whichever release or library made it, and `others`."""
        for path in (*map(self.path, (*KINDS, *_OTHER_ENTRIES)), *others):
            permissions.restrict(path, self._denied)

    def path(self, name: str) -> Path:
        return self.root / name

    def scratch_path(self, suffix: str = ".dcm") -> Path:
        return self.scratch / f"{uuid.uuid4().hex}{suffix}"

    def keep(self, scratch: Path, kind: str, filename: str) -> str:
        """Move a finished file into the store, synced. Returns its name there."""
        return self.keep_as(scratch, self.name_for(kind, filename))

    def name_for(self, kind: str, filename: str) -> str:
        return f"{kind}/{time.strftime('%Y-%m-%d/%H', time.gmtime())}/{filename}"

    def keep_as(self, scratch: Path, name: str) -> str:
        permissions.restrict(scratch, self._denied)
        durable.move(scratch, self.path(name), 0o777 & ~self._denied)
        return name

    def linked(self, name: str, folder: Path) -> Path:
        """A second name for a stored file, in a folder of scratch. It outlasts the first."""
        link = folder / self.scratch_path().name
        try:
            link.hardlink_to(self.path(name))
        except OSError:
            shutil.copyfile(self.path(name), link)
        return link

    def delete(self, *names: str | None) -> None:
        for name in filter(None, names):
            self.path(name).unlink(missing_ok=True)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def has_room(self) -> bool:
        return self.free_bytes() > self._min_free

    def has_room_to_work(self, size: int) -> bool:
        """Results may use the room that intake leaves, but not its last part, which the database needs."""
        return self.free_bytes() > size + min(self._min_free / 4, _DATABASE_ROOM_BYTES)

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


class Spool:
    """A file on its way in, hashed as it is written. Closing deletes it, unless it has been moved."""

    def __init__(self, files: FileStore, max_bytes: float) -> None:
        files.require_room()
        self.path = files.scratch_path()
        self.size = 0
        self._files, self._max_bytes = files, max_bytes
        self._digest = hashlib.sha256()
        self._descriptor: int | None = os.open(
            self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, files.file_mode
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
            self._files.require_room()
        self._digest.update(data)
        self.size += len(data)
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]

    def finish(self) -> str:
        """End the writing, and give the SHA-256."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
        return self._digest.hexdigest()

    def close(self) -> None:
        self.finish()
        self.path.unlink(missing_ok=True)
