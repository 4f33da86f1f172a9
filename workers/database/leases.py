"""Leases on rows of work, and the clock that they go by.

A table with leases has the columns `worker`, `lease` and `lease_until`. Whoever changes a leased row names
its lease in the same statement, so a worker that was taken for dead can change nothing.
"""

import uuid
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Table, or_, select, update

from workers.database.connection import now

FREE: dict[str, object] = dict.fromkeys(("worker", "lease", "lease_until"))
"""The values of a row that nobody holds."""


def new(connection: Connection, seconds: float, worker: str | None = None) -> dict[str, object]:
    """Return the values that give rows to a new holder."""
    return {"worker": worker, "lease": uuid.uuid4().hex, "lease_until": now(connection) + seconds}


def is_free(table: Table, moment: float) -> ColumnElement[bool]:
    return or_(table.c.lease.is_(None), table.c.lease_until <= moment)


def held(table: Table, leases: Collection[str | None]) -> ColumnElement[bool]:
    return table.c.lease_until.is_not(None) & table.c.lease.in_(leases)


def renew(
    connection: Connection,
    table: Table,
    leases: Collection[str | None],
    seconds: float,
    *among: ColumnElement[bool],
) -> Sequence[Row[*tuple[Any, ...]]]:
    """Extend these leases. Return the key and the lease of each row that is still held."""
    change = update(table).where(held(table, leases), *among).values(lease_until=now(connection) + seconds)
    return connection.execute(change.returning(*table.primary_key, table.c.lease)).all()


def lost(
    connection: Connection, table: Table, dead_worker: str | None, *among: ColumnElement[bool]
) -> Sequence[Row[*tuple[Any, ...]]]:
    """Return the rows whose lease has run out, or is held by a worker that is known to have died."""
    is_over = or_(table.c.lease_until <= now(connection), table.c.worker == (dead_worker or ""))
    return connection.execute(select(table).where(table.c.lease_until.is_not(None), is_over, *among)).all()


def release(
    connection: Connection,
    table: Table,
    leases: Collection[str | None],
    *among: ColumnElement[bool],
    **values: object,
) -> int:
    """Give up these leases, and set `values` on the rows that they still hold. Return how many those are."""
    change = update(table).where(held(table, leases), *among).values(FREE | values)
    return connection.execute(change).rowcount
