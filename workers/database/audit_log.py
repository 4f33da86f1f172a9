"""Who read, changed or deleted what. Entries are only ever added."""

import time
from dataclasses import dataclass

from sqlalchemy import Connection, insert, select

from workers.database.connection import Database
from workers.database.tables import audit_log


@dataclass(frozen=True)
class Entry:
    number: int
    at: float
    actor: str
    address: str | None
    action: str
    target: str


def add(connection: Connection, actor: str, action: str, *targets: str, address: str | None = None) -> None:
    common = {"at": time.time(), "actor": actor, "address": address, "action": action}
    connection.execute(insert(audit_log), [common | {"target": target} for target in targets])


def entries(
    database: Database, limit: int, before: int | None = None, target: str | None = None
) -> list[Entry]:
    """Newest first."""
    query = select(audit_log).order_by(audit_log.c.number.desc()).limit(limit)
    if before is not None:
        query = query.where(audit_log.c.number < before)
    if target:
        query = query.where(audit_log.c.target == target)
    with database.reading() as connection:
        return [Entry(**row._asdict()) for row in connection.execute(query)]
