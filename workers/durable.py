"""Files that survive a power cut, and their checksums."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_MOVE_TRIES = 5
"""Retention removes empty folders, and may take one between its making and the move."""


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_if_there(path: Path) -> None:
    with suppress(FileNotFoundError):
        sync(path)


def evict(path: Path) -> None:
    """Drop a synced file from the page cache, where the system can, so that it is next read from the disk."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def make_folders(folder: Path, mode: int = 0o777) -> None:
    if not folder.is_dir():
        make_folders(folder.parent, mode)
        folder.mkdir(mode, exist_ok=True)
        sync(folder.parent)


def move(source: Path, target: Path, folder_mode: int = 0o777) -> None:
    """Give a finished file its name, on the same file system: afterwards it is there whole, or not at all."""
    sync(source)
    for tries_left in reversed(range(_MOVE_TRIES)):
        try:
            make_folders(target.parent, folder_mode)
            source.replace(target)
            break
        except (FileNotFoundError, FileExistsError):
            if not tries_left:
                raise
    sync(target.parent)


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
