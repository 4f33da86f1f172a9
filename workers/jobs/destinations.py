"""How each destination is doing."""

import time
from dataclasses import dataclass

from sqlalchemy import func, select

from workers.jobs.records import DeliveryState
from workers.jobs.store import Store
from workers.jobs.tables import deliveries, destinations


@dataclass(frozen=True)
class Standing:
    name: str
    paused: bool
    error: str | None
    """Why it could not be reached, until it can be again."""
    error_at: float | None
    delivered_at: float | None
    counts: dict[DeliveryState, int]


def standings(store: Store) -> list[Standing]:
    """The configured destinations, then any that have left the configuration with deliveries still open."""
    tally = select(deliveries.c.destination, deliveries.c.state, func.count())
    with store.database.reading() as connection:
        rows = {row.name: row for row in connection.execute(select(destinations))}
        grouped = connection.execute(tally.group_by(deliveries.c.state, deliveries.c.destination))
        counts = {(name, state): count for name, state, count in grouped}
    stranded = sorted(name for name, state in counts if state == DeliveryState.PENDING)
    found = []
    for name in dict.fromkeys([*store.settings.destinations, *stranded]):
        row = rows.get(name)
        known: tuple[bool, str | None, float | None, float | None] = (
            (row.paused, row.error, row.error_at, row.delivered_at) if row else (False, None, None, None)
        )
        tallies = {state: counts.get((name, state), 0) for state in DeliveryState}
        found.append(Standing(name, *known, tallies))
    return found


def is_paused(store: Store, name: str) -> bool:
    with store.database.reading() as connection:
        return bool(connection.scalar(select(destinations.c.paused).where(destinations.c.name == name)))


def set_paused(store: Store, name: str, paused: bool) -> None:
    _set(store, name, paused=paused)


def note_reached(store: Store, name: str) -> None:
    _set(store, name, error=None, error_at=None, delivered_at=time.time())


def note_error(store: Store, name: str, error: str | None) -> None:
    """None clears it."""
    _set(store, name, error=error and error.replace("\0", "")[:500], error_at=time.time() if error else None)


def _set(store: Store, name: str, **values: object) -> None:
    add = store.database.upsert(destinations).values(name=name, **values)
    with store.database.writing() as connection:
        connection.execute(add.on_conflict_do_update(index_elements=["name"], set_=values))
