"""The files that were last seen damaged."""

from sqlalchemy import delete, func, select

from workers import logs
from workers.catalog.integrity import Condition, Finding
from workers.catalog.store import Store
from workers.database import clock
from workers.database.tables import damaged_files


def record(store: Store, finding: Finding) -> None:
    """Logged when it is new."""
    with store.database.writing() as connection:
        known = select(damaged_files.c.condition).where(damaged_files.c.name == finding.file)
        is_new = connection.scalar(known) != finding.condition
        seen = {"condition": finding.condition, "checked_at": clock.now(connection)}
        add = store.database.upsert(damaged_files).values(name=finding.file, job_id=finding.job_id, **seen)
        connection.execute(add.on_conflict_do_update(index_elements=["name"], set_=seen))
    if is_new:
        fields = {"job": finding.job_id, "file": finding.file, "condition": finding.condition}
        logs.warning("a stored file is damaged", **fields)


def forget(store: Store, finding: Finding) -> None:
    with store.database.writing() as connection:
        connection.execute(delete(damaged_files).where(damaged_files.c.name == finding.file))
    logs.info("a stored file is intact again", job=finding.job_id, file=finding.file)


def is_recorded(store: Store, name: str) -> bool:
    with store.database.reading() as connection:
        return connection.scalar(select(damaged_files.c.name).where(damaged_files.c.name == name)) is not None


def count(store: Store) -> int:
    with store.database.reading() as connection:
        return connection.scalar(select(func.count()).select_from(damaged_files)) or 0


def oldest(store: Store, limit: int) -> list[Finding]:
    """Those that have gone longest without a check."""
    with store.database.reading() as connection:
        rows = connection.execute(select(damaged_files).order_by(damaged_files.c.checked_at).limit(limit))
        return [Finding(row.name, row.job_id, Condition(row.condition)) for row in rows]
