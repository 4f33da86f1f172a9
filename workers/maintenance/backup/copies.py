"""The files that a backup holds, and what is known of each, so that an unchanged one is not read again."""

import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, inspect

from workers.catalog.records import Condition
from workers.maintenance.backup import copying, snapshots
from workers.maintenance.backup.folder import UNFINISHED
from workers.storage.base import Storage

TABLE = "backup_files"
"""In the backup's database, beside the store's tables."""
_COLUMNS = "name TEXT PRIMARY KEY, sha256 TEXT, source_stamp TEXT, copy_stamp TEXT, checked_at REAL"
TRUSTED_SECONDS = 30 * 86_400
"""A copy that looks untouched is read again after this long, since a disk may decay under it."""


class _Entry(NamedTuple):
    name: str
    sha256: str
    source_stamp: str | None
    copy_stamp: str | None
    checked_at: float


class Copies:
    def __init__(self, storage: Storage, folder: Path, previous: Path | None, *, verify: bool) -> None:
        """`previous` is the last backup's database. With `verify`, no copy is trusted unread."""
        self._storage, self._folder = storage, folder
        self._trusted_since = time.time() - (0 if verify else TRUSTED_SECONDS)
        self._folders = copying.Folders()
        self.copied_files = self.copied_bytes = 0
        self._index = sqlite3.connect(
            snapshots.uri(folder / UNFINISHED / "copies.db", writable=True), uri=True
        )
        self._index.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; CREATE TABLE {TABLE} ({_COLUMNS});"
            "CREATE TABLE good (name TEXT PRIMARY KEY); CREATE TABLE wanted (name TEXT PRIMARY KEY)"
        )
        if previous:
            with closing(sqlite3.connect(snapshots.uri(previous, writable=False), uri=True)) as before:
                entries = before.execute(f"SELECT * FROM {TABLE}")
                self._index.executemany(f"INSERT INTO {TABLE} VALUES (?, ?, ?, ?, ?)", entries)

    def close(self) -> None:
        self._index.close()

    def update(self, name: str, sha256: str | None) -> Condition:
        """See to it that the backup has the best copy there is. Gives the condition of the store's file."""
        self._list("wanted", name)
        if self._is_listed("good", name):
            return Condition.INTACT
        copy = copying.inside(self._folder, name)
        row = self._index.execute(f"SELECT * FROM {TABLE} WHERE name = ?", [name]).fetchone()
        entry = _Entry(*row) if row and sha256 in (None, row[1]) else None
        sha256 = sha256 or (entry.sha256 if entry else None)  # else it is what the first copy has
        checked_at, stamp = self._checked_at(copy, sha256, entry) if sha256 else 0, None
        try:
            source = self._storage.read(name)
        except OSError as error:
            found = copying.condition_after(error)
        else:
            stamp = f"{source.size} {source.modified_at}"
            if not checked_at:
                found, sha256 = self._copy(source.path, copy, sha256)
                checked_at = time.time() if found is Condition.INTACT else 0
            elif entry and entry.source_stamp == stamp:
                found = Condition.INTACT
            else:
                found = copying.condition_of(source.path, sha256)
        if found is Condition.INTACT:
            self._list("good", name)
        if sha256:
            stamps = (stamp if found is Condition.INTACT else None, _copy_stamp(copy) if checked_at else None)
            add = f"INSERT OR REPLACE INTO {TABLE} VALUES (?, ?, ?, ?, ?)"
            self._index.execute(add, [name, sha256, *stamps, checked_at])
        return found

    def has_good_copy(self, name: str) -> bool:
        query = f"SELECT 1 FROM {TABLE} WHERE name = ? AND copy_stamp IS NOT NULL"
        return self._index.execute(query, [name]).fetchone() is not None

    def forget_wanted(self) -> None:
        self._index.execute("DELETE FROM wanted")

    def is_wanted(self, name: str) -> bool:
        """Whether `update` has been asked for it since `forget_wanted`."""
        return self._is_listed("wanted", name)

    def save(self, snapshot: Path) -> int:
        """Sync the copies' folders, and put the list of wanted files into the snapshot. Gives its length."""
        self._folders.sync()
        entries = self._index.execute(f"SELECT * FROM {TABLE} WHERE name IN (SELECT name FROM wanted)")
        with closing(sqlite3.connect(snapshots.uri(snapshot, writable=True), uri=True)) as target, target:
            target.execute(f"CREATE TABLE {TABLE} ({_COLUMNS}) WITHOUT ROWID")
            return target.executemany(f"INSERT INTO {TABLE} VALUES (?, ?, ?, ?, ?)", entries).rowcount

    def _checked_at(self, copy: Path, sha256: str, entry: _Entry | None) -> float:
        """When the copy was last seen to be good; 0 if it is not."""
        stamp = _copy_stamp(copy)
        if entry and stamp and entry.copy_stamp == stamp and entry.checked_at > self._trusted_since:
            return entry.checked_at
        return time.time() if copying.condition_of(copy, sha256) is Condition.INTACT else 0

    def _copy(self, source: Path, copy: Path, sha256: str | None) -> tuple[Condition, str | None]:
        """A damaged file is copied only where there is no other, as some of its frames may be whole."""
        unfinished = self._folder / UNFINISHED / "file"
        found, written = copying.copy(source, unfinished, sha256)
        if found is Condition.INTACT or (written and not copy.exists()):
            self.copied_files += 1
            self.copied_bytes += unfinished.stat().st_size
            unfinished.replace(self._folders.ready_for(copy))
        return found, sha256 or written

    def _list(self, table: str, name: str) -> None:
        self._index.execute(f"INSERT OR IGNORE INTO {table} VALUES (?)", [name])

    def _is_listed(self, table: str, name: str) -> bool:
        return self._index.execute(f"SELECT 1 FROM {table} WHERE name = ?", [name]).fetchone() is not None


class Checksums:
    """Those that the backup took itself, of files for which the store records none."""

    def __init__(self, snapshot: Connection) -> None:
        self._snapshot = snapshot if inspect(snapshot).has_table(TABLE) else None

    def of(self, name: str) -> str | None:
        if self._snapshot is None:
            return None
        return self._snapshot.exec_driver_sql(f"SELECT sha256 FROM {TABLE} WHERE name = ?", (name,)).scalar()


def _copy_stamp(path: Path) -> str | None:
    """With the time of the last change, which no program can set back."""
    with suppress(OSError):
        found = path.stat()
        return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
    return None
