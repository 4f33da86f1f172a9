"""Copying one file. A fault of the source is a finding; a fault of the target ends the command."""

import hashlib
import os
from pathlib import Path, PurePosixPath

from workers import durable
from workers.catalog.records import Condition
from workers.maintenance.backup import BackupError

_CHUNK_BYTES = 1 << 20


def inside(root: Path, name: str) -> Path:
    """Names come from a database, which must not lead us out of the folder or onto its own files."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or len(path.parts) < 2 or "\0" in name:
        raise BackupError(f"the database names {name!r}, which is no stored file's name")
    return root / path


def condition_of(path: Path, sha256: str | None) -> Condition:
    try:
        return Condition.INTACT if durable.sha256_of(path) == sha256 else Condition.CHANGED
    except OSError as error:
        return condition_after(error)


def condition_after(error: OSError) -> Condition:
    return Condition.MISSING if isinstance(error, FileNotFoundError) else Condition.UNREADABLE


def copy(source: Path, target: Path, sha256: str | None) -> tuple[Condition, str | None]:
    """The source's condition, and the checksum of the synced copy, if it could be read to its end.

    The copy has the source's modification time.
    """
    try:
        reading = source.open("rb")
    except OSError as error:
        return condition_after(error), None
    digest = hashlib.sha256()
    with reading, target.open("wb") as writing:
        while True:
            try:
                chunk = reading.read(_CHUNK_BYTES)
            except OSError:
                target.unlink()
                return Condition.UNREADABLE, None
            if not chunk:
                break
            digest.update(chunk)
            writing.write(chunk)
        writing.flush()
        times = os.fstat(reading.fileno())
        os.utime(writing.fileno(), ns=(times.st_atime_ns, times.st_mtime_ns))
        os.fsync(writing.fileno())
    found = digest.hexdigest()
    return Condition.INTACT if sha256 in (None, found) else Condition.CHANGED, found


class Folders:
    """Folders that take files, each synced once at the end and not after every file."""

    def __init__(self) -> None:
        self._unsynced: set[Path] = set()

    def ready_for(self, path: Path) -> Path:
        if path.parent not in self._unsynced:
            durable.make_folders(path.parent)
            self._unsynced.add(path.parent)
        return path

    def sync(self) -> None:
        while self._unsynced:
            durable.sync(self._unsynced.pop())
