"""The id that a data folder and its database share, so that no process works on a wrong pair."""

import uuid

from sqlalchemy import Connection, func, insert, select

from workers import durable
from workers.jobs.database import Database, DatabaseError
from workers.jobs.files import FileStore
from workers.jobs.tables import jobs, store

FILE = "store-id"
_SAMPLE = 20


def require_match(files: FileStore, database: Database) -> None:
    """Give the id to whichever lacks it, if they belong together. Raises `DatabaseError` if they do not."""
    with database.reading() as connection:
        recorded = connection.scalar(select(store.c.id))
    if recorded is not None and recorded == _read(files):
        return
    with database.writing(exclusive=True) as connection:
        recorded, found = connection.scalar(select(store.c.id)), _read(files)
        if recorded is not None and recorded == found:
            return
        if problem := _mismatch(files, connection, recorded, found, database.is_in(files.root)):
            raise DatabaseError(
                f"the data folder {files.root} and the database do not belong together: {problem}"
            )
        identity = recorded or found or uuid.uuid4().hex
        if found is None:
            _write(files, identity)
        if recorded is None:
            connection.execute(insert(store).values(id=identity))


def _mismatch(
    files: FileStore, connection: Connection, recorded: str | None, found: str | None, is_inside: bool
) -> str | None:
    advice = "Check `data` and `database_url`, and that the shared folder is mounted"
    if recorded and found:
        return f"their ids differ. {advice}"
    latest = func.coalesce(jobs.c.original_file, jobs.c.result_file)
    names = connection.scalars(
        select(latest).where(latest.is_not(None)).order_by(jobs.c.number.desc()).limit(_SAMPLE)
    ).all()
    if any(files.path(name).exists() for name in names):
        return None
    if found is None and not is_inside and (recorded or names):
        return f"the folder has no {FILE} file, and none of the database's images. {advice}"
    if found and (names or any(files.root.glob("*/*/*/*.dcm"))):
        return f"the database knows none of the folder's images. {advice}, or delete {FILE} to start anew"
    return None


def _read(files: FileStore) -> str | None:
    try:
        return files.path(FILE).read_text("ascii", "replace").strip() or None
    except FileNotFoundError:
        return None


def _write(files: FileStore, identity: str) -> None:
    unfinished = files.scratch_path("")
    unfinished.write_text(f"{identity}\n")
    durable.move(unfinished, files.path(FILE))
