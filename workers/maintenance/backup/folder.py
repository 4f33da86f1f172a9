"""A backup's folder. Replacing its manifest is the one step that turns a backup into the next."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from workers import VERSION, durable
from workers.catalog.store_id import BACKUP_MANIFEST
from workers.maintenance.backup import BackupError

LOCK = "backup.lock"
UNFINISHED = "unfinished"
_OF_THE_FILE_SYSTEM = frozenset({"lost+found", ".snapshot", ".zfs"})


class Snapshot(BaseModel, frozen=True):
    file: Annotated[str, Field(pattern=r"^jobs-[0-9a-f]+\.db$")]
    sha256: str
    taken_at: float


class Manifest(BaseModel, frozen=True):
    format: Literal[1] = 1
    version: str = VERSION
    store_id: str | None
    """None for a store that release 0.1.0 was the last to open."""
    database: Snapshot | None = None
    """None until the first backup is complete."""


def read_manifest(folder: Path) -> Manifest | None:
    try:
        return Manifest.model_validate_json((folder / BACKUP_MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError:
        raise BackupError(
            f"{folder / BACKUP_MANIFEST} is damaged, or from a newer pacspress than this one"
        ) from None


def write_manifest(folder: Path, manifest: Manifest) -> None:
    unfinished = folder / UNFINISHED / BACKUP_MANIFEST
    unfinished.write_text(manifest.model_dump_json(indent=1) + "\n")
    durable.move(unfinished, folder / BACKUP_MANIFEST)


def contents(folder: Path) -> set[str]:
    """What someone has put there."""
    with suppress(FileNotFoundError):
        return {path.name for path in folder.iterdir()} - _OF_THE_FILE_SYSTEM
    return set()


def require_apart(backup: Path, data: Path) -> None:
    if backup.is_relative_to(data) or data.is_relative_to(backup):
        raise BackupError(f"the backup {backup} and the data folder {data} must lie outside each other")


def make_private(folder: Path) -> None:
    durable.make_folders(folder)
    with suppress(PermissionError):  # it is another user's, or a share's: what we put into it is private
        folder.chmod(folder.stat().st_mode & 0o7700)


@contextmanager
def private_files() -> Iterator[None]:
    """Whatever the process makes meanwhile, SQLite's files included, is for its user alone."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)


@contextmanager
def locked(folder: Path, *, writing: bool) -> Iterator[None]:
    """One writer, or any number of readers. A reader writes nothing, as the medium may be read-only."""
    if not writing and not (folder / LOCK).exists():
        yield
        return
    with (folder / LOCK).open("ab" if writing else "rb") as lock:
        try:
            fcntl.flock(lock, (fcntl.LOCK_EX if writing else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BackupError(f"another backup, restore or audit is using {folder}") from None
        yield
