"""The journal that every deletion of a stored file goes through, so that a kill leaves no file behind.

A file is listed here in the transaction that takes it out of the catalog, and unlisted once it is gone.
"""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path

from sqlalchemy import Connection, delete, func, select, update

from workers.catalog.records import FileRole
from workers.catalog.store import Store
from workers.database.connection import now
from workers.database.tables import deletions

_STAGED_SECONDS = 3600
_BATCH = 500


class Reason(StrEnum):
    DROPPED = "dropped"
    """Nothing names the file, and nothing can come to."""
    STAGED = "staged"
    """The file is being stored. It is deleted unless the catalog takes it in time."""
    TRASH = "trash"
    """It stands for a deleted instance, and `due_at` says since when. `maintenance.trash` erases it."""


_DROPPED = {"reason": Reason.DROPPED, "due_at": 0}


def drop(store: Store, connection: Connection, keys: Iterable[str]) -> None:
    """Have these files deleted by the next `purge`. The transaction must be a synced one."""
    if rows := [{"key": key} | _DROPPED for key in keys]:
        add = store.database.upsert(deletions).on_conflict_do_update(index_elements=["key"], set_=_DROPPED)
        connection.execute(add, rows)
        _uncache(store, (str(row["key"]) for row in rows))  # a backup may hold `purge` up


def discard(store: Store, *keys: str) -> None:
    """Delete files that the catalog never took."""
    with store.database.writing() as connection:
        drop(store, connection, keys)
    purge(store)


def note_staged(connection: Connection, key: str, instance: int | None = None) -> None:
    values = {"key": key, "instance": instance, "reason": Reason.STAGED}
    connection.execute(deletions.insert(), values | {"due_at": now(connection) + _STAGED_SECONDS})


def stage(store: Store, source: Path, key: str, instance: int) -> None:
    """Store a file that the catalog is to take later, with `withdraw`."""
    with store.database.writing() as connection:
        note_staged(connection, key, instance)
    store.storage.put(source, key)


def withdraw(connection: Connection, key: str) -> bool:
    """Keep a staged file. Return False if it has been given up meanwhile."""
    staged = (deletions.c.key == key, deletions.c.reason == Reason.STAGED)
    return bool(connection.execute(delete(deletions).where(*staged)).rowcount)


def abandon_staged(connection: Connection, instance: int) -> None:
    """Give up what a worker that died had staged for an instance."""
    staged = (deletions.c.instance == instance, deletions.c.reason == Reason.STAGED)
    connection.execute(update(deletions).where(*staged).values(_DROPPED))


def waiting(connection: Connection) -> int:
    """Return how many files are yet to be deleted."""
    return connection.scalar(select(func.count()).where(deletions.c.due_at == 0)) or 0


def purge(store: Store) -> None:
    """Delete the files that are due, unless a backup has paused deletions or another process is at it."""
    while keys := _due(store):
        _uncache(store, keys)
        with store.disk.unless_deletions_paused() as may_delete:
            if not may_delete:
                return
            store.storage.delete(*keys)
        with store.database.writing(synced=False) as connection:
            connection.execute(delete(deletions).where(deletions.c.key.in_(keys)))


def _uncache(store: Store, keys: Iterable[str]) -> None:
    """A cached original goes with its result."""
    store.disk.cache.discard(*(key for key in keys if key.startswith(FileRole.RESULT.kind)))


def _due(store: Store) -> list[str]:
    with store.database.reading() as connection:
        is_due = (deletions.c.due_at <= now(connection)) & (deletions.c.reason != Reason.TRASH)
        found = connection.execute(
            select(deletions.c.key, deletions.c.reason).where(is_due).limit(_BATCH)
        ).all()
    keys = [key for key, reason in found if reason == Reason.DROPPED]
    if late := [key for key, reason in found if reason != Reason.DROPPED]:
        with store.database.writing() as connection:  # after this, nobody can withdraw them
            change = update(deletions).where(deletions.c.key.in_(late), is_due).values(_DROPPED)
            keys += connection.scalars(change.returning(deletions.c.key))
    return keys
