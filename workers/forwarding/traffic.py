"""The running totals of what each destination has taken. They outlive the jobs' rows."""

from collections.abc import Sequence
from functools import cache

from sqlalchemy import Connection, Insert, select

from workers.catalog.store import Store
from workers.database.connection import Database
from workers.database.tables import destinations, instances
from workers.forwarding.records import Delivery, Sent


def total_bytes(sent: Sequence[Sent]) -> int:
    return sum(each.bytes or 0 for each in sent)


def replace(store: Store, connection: Connection, delivery: Delivery, sent: Sequence[Sent]) -> None:
    """Count `sent` in place of what the delivery had sent before, so that an instance counts once."""
    before, after = total_bytes(delivery.sent), total_bytes(sent)
    if before != after:
        size = (
            connection.scalar(select(instances.c.input_bytes).where(instances.c.id == delivery.instance_id))
            or 0
        )
        change = {"received_bytes": size * (bool(after) - bool(before)), "sent_bytes": after - before}
        connection.execute(_add(store.database), {"name": delivery.destination} | change)


@cache
def _add(database: Database) -> Insert:
    add = database.upsert(destinations)
    sums = {name: destinations.c[name] + add.excluded[name] for name in ("received_bytes", "sent_bytes")}
    return add.on_conflict_do_update(index_elements=["name"], set_=sums)
