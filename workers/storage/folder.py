"""Storage in a folder, where a key is a file's path."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from workers import durable
from workers.storage import permissions
from workers.storage.base import Listed, LocalFile


def local_file(stored: Path, folder: Path | None) -> LocalFile:
    """Return a file as `Storage.read` does. In `folder` it is a hard link if it can be, and takes no room."""
    path, status = stored, stored.stat()
    if folder is not None:
        path = folder / f"{uuid.uuid4().hex}{stored.suffix}"
        try:
            path.hardlink_to(stored)
        except OSError:
            shutil.copyfile(stored, path)
    version = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return LocalFile(path, status.st_size, status.st_mtime, version)


@dataclass(frozen=True)
class Folder:
    root: Path
    denied: int = 0o077
    """The mode bits that nothing in it gets."""

    def put(self, source: Path, key: str) -> None:
        """`source` must be on the same file system."""
        if os.path.lexists(target := self._path(key)):
            raise FileExistsError(errno.EEXIST, "a stored file is never overwritten", key)
        permissions.restrict(source, self.denied)
        durable.move(source, target, 0o777 & ~self.denied)

    def read(self, key: str, folder: Path | None = None) -> LocalFile:
        return local_file(self._path(key), folder)

    def list(self, kind: str) -> Iterator[Listed]:
        """A folder that is deleted meanwhile is passed over. One that cannot be read raises `OSError`."""
        hours = (hour for date in _within(self.root / kind) for hour in _within(date))
        for path in (path for hour in hours for path in _within(hour)):
            with suppress(FileNotFoundError):
                yield Listed(str(path.relative_to(self.root)), path.stat().st_mtime)

    def delete(self, *keys: str) -> None:
        """Folders of a date or an hour go with their last file."""
        paths = list(map(self._path, keys))
        for path in paths:
            path.unlink(missing_ok=True)
        for hour in {path.parent for path in paths}:
            durable.sync_if_there(hour)
            with suppress(OSError):
                hour.rmdir()
                hour.parent.rmdir()

    def _path(self, key: str) -> Path:
        """Keys come from a database, which must not lead us out of the folder or onto its own files."""
        name = PurePosixPath(key)
        if name.is_absolute() or ".." in name.parts or len(name.parts) < 2 or "\0" in key:
            raise OSError(errno.EINVAL, "the database names it, but it is no stored file's name", key)
        return self.root / key


def _within(folder: Path) -> Iterator[Path]:
    if folder.name != "lost+found":  # at the top of a mounted disk, and for root alone
        with suppress(FileNotFoundError, NotADirectoryError):
            yield from folder.iterdir()
