"""The record of damaged files. Whoever meets damage notes it here, and `maintenance.repair` acts on it."""

from dataclasses import dataclass

from sqlalchemy import func, select, update
from sqlalchemy.exc import OperationalError

from workers import logs
from workers.catalog import records
from workers.catalog.records import Condition, State, StoredFile
from workers.catalog.store import Store
from workers.database.connection import now
from workers.database.tables import files, instances
from workers.storage.base import job_id_of

_DAMAGED = (
    select(files)
    .join(instances)
    .where(files.c.damage.is_not(None), instances.c.state.not_in([State.SUPERSEDED, State.DELETED]))
)
DAMAGED_INSTANCES = _DAMAGED.with_only_columns(
    func.coalesce(instances.c.derived_from, instances.c.number)
).correlate(None)
"""The numbers of the received instances with a damaged file. Superseded and deleted ones do not count."""


@dataclass(frozen=True)
class Finding:
    file: str
    job_id: str | None
    condition: Condition

    @classmethod
    def of(cls, key: str, condition: Condition) -> "Finding":
        return cls(key, job_id_of(key), condition)


def note(store: Store, file: StoredFile, found: Condition) -> None:
    """Record how a file was found. One that the catalog no longer names was deleted, and is no damage."""
    damage = None if found is Condition.INTACT else found
    if damage == file.damage:
        return
    this = (files.c.instance == file.instance, files.c.key == file.key)
    try:
        with store.database.writing() as connection:
            known = connection.execute(select(files.c.damage).where(*this)).first()
            if known is None or known.damage == damage:
                return
            connection.execute(update(files).where(*this).values(damage=damage, rechecked_at=None))
    except (OperationalError, OSError):  # the disk is full or read-only, and the reader must go on
        store.disk.release_room()
    if damage:
        logs.warning("a stored file is damaged", job=job_id_of(file.key), file=file.key, condition=damage)
    else:
        logs.info("a stored file is intact again", job=job_id_of(file.key), file=file.key)


def count(store: Store) -> int:
    with store.database.reading() as connection:
        return connection.scalar(_DAMAGED.with_only_columns(func.count())) or 0


def listed(store: Store, limit: int | None = None) -> list[StoredFile]:
    """Return damaged files: first those that nobody has tried to repair, then those tried longest ago."""
    query = _DAMAGED.order_by(files.c.rechecked_at.nulls_first()).limit(limit)
    with store.database.reading() as connection:
        return list(map(records.file_of, connection.execute(query)))


def note_rechecked(store: Store, file: StoredFile) -> None:
    """Record that a repair was tried, so that other files come first."""
    this = (files.c.instance == file.instance, files.c.key == file.key, files.c.damage.is_not(None))
    with store.database.writing(synced=False) as connection:
        connection.execute(update(files).where(*this).values(rechecked_at=now(connection)))
