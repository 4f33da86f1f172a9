"""The id that a data folder and its database share, so that no process works on a wrong pair."""

import hashlib
import os
import uuid
from contextlib import nullcontext, suppress
from itertools import islice
from pathlib import Path

from sqlalchemy import Connection, insert, inspect, select

from workers import durable
from workers.catalog.recorded_files import recorded_files
from workers.database.connection import RECOVER, Database, DatabaseError
from workers.database.tables import jobs, store
from workers.storage.base import KINDS, Storage

FILE = "store-id"
BACKUP_MANIFEST = "backup.json"
UNFINISHED_RESTORE = "restore.unfinished"
_NO_DATA_FOLDER = {
    BACKUP_MANIFEST: "is a backup, not a data folder; use `pacspress backup restore`",
    UNFINISHED_RESTORE: "holds a restore that has not finished; wait for it, or run `backup restore` again",
}
_SAMPLE = 20


def require_data_folder(root: Path) -> None:
    for name, problem in _NO_DATA_FOLDER.items():
        if os.path.lexists(root / name):
            raise DatabaseError(f"{root} {problem}")


def require_match(root: Path, storage: Storage, database: Database) -> None:
    """Give the id to whichever lacks it, if they belong together. Raises `DatabaseError` if they do not."""
    with database.reading() as connection:
        if (identity := recorded(connection)) is not None and identity == read(root):
            return
    with database.writing(exclusive=True) as connection:
        identity = of_pair(root, storage, database, connection) or uuid.uuid4().hex
        if read(root) is None:
            write(root, identity)
        if recorded(connection) is None:
            connection.execute(insert(store).values(id=identity))


def of_pair(root: Path, storage: Storage, database: Database, connection: Connection) -> str | None:
    """The id that either has. Raises `DatabaseError` if they do not belong together."""
    known, found = recorded(connection), read(root)
    is_proved = known is not None and known == found
    if not is_proved and (problem := _mismatch(storage, connection, known, found, database.is_in(root))):
        raise DatabaseError(f"the data folder {root} and the database do not belong together: {problem}")
    return known or found


def recorded(connection: Connection) -> str | None:
    """Release 0.1.0 has no table for it."""
    return connection.scalar(select(store.c.id)) if inspect(connection).has_table(store.name) else None


def mark(root: Path) -> str:
    """Return the 16 characters by which a site knows itself over the network. They do not reveal the id."""
    return "PP" + hashlib.sha256(f"mark {read(root)}".encode()).hexdigest()[:14].upper()


def write(root: Path, identity: str) -> None:
    unfinished = root / f"{FILE}.unfinished"
    unfinished.write_text(f"{identity}\n")
    durable.move(unfinished, root / FILE)


def _mismatch(
    storage: Storage, connection: Connection, known: str | None, found: str | None, is_inside: bool
) -> str | None:
    advice = "Check `data` and `database_url`, and that the shared folder is mounted"
    if known and found:
        return f"their ids differ. {advice}"
    names = [key for key, _ in islice(recorded_files(lambda: nullcontext(connection)), _SAMPLE)]
    if any(_is_stored(storage, name) for name in names):
        return None
    if found is None and not is_inside and (known or names):
        return f"the folder has no {FILE} file, and none of the database's images. {advice}"
    # Release 0.1.0 wrote no id, so its folder is known by its images.
    is_new = not (known or connection.scalar(select(jobs.c.number).limit(1)))
    if (found and names) or ((found or is_new) and has_images(storage)):
        return f"the database knows none of the folder's images. {advice}. If the database is lost, {RECOVER}"
    return None


def has_images(storage: Storage) -> bool:
    return any(each for kind in KINDS for each in storage.list(kind))


def _is_stored(storage: Storage, key: str) -> bool:
    with suppress(FileNotFoundError):
        return bool(storage.read(key))
    return False


def read(root: Path) -> str | None:
    """Return the folder's id, if it has one."""
    try:
        return (root / FILE).read_text("ascii", "replace").strip() or None
    except FileNotFoundError:
        return None
