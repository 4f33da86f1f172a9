"""How each destination is doing."""

import time
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, bindparam, func, select

from workers.catalog import store_id
from workers.catalog.store import Store
from workers.database.connection import now
from workers.database.tables import deliveries, destinations
from workers.forwarding import read_backs
from workers.forwarding.deliveries import counts as delivery_counts
from workers.forwarding.deliveries import unconfirmed
from workers.forwarding.records import DeliveryState
from workers.net.dicomweb.stow import StowClient
from workers.net.dimse.storage import StorageScu
from workers.net.folder import Folder, Use
from workers.net.transport import OnProgress, Transport
from workers.settings.remote import STALLED_SECONDS, Destination
from workers.storage.base import own_folders


@dataclass(frozen=True)
class Wait:
    """The longest of its kind at one destination."""

    job_id: str
    seconds: float
    is_stalled: bool
    cause: str
    """In our own words, and so fit for the log."""


@dataclass(frozen=True)
class DestinationStatus:
    name: str
    counts: dict[DeliveryState, int]
    unconfirmed: int
    oldest_pending: Wait | None
    oldest_uncommitted: Wait | None
    to_read_back: int
    unproved: list[read_backs.Kept]
    paused: bool = False
    error: str | None = None
    """Why it could not be reached, until it can be again."""
    error_at: float | None = None
    delivered_at: float | None = None
    received_bytes: int = 0
    sent_bytes: int = 0


def statuses(store: Store) -> list[DestinationStatus]:
    """The configured destinations, then any that have left the configuration with deliveries still open."""
    with store.database.reading() as connection:
        rows = {row.name: row._asdict() for row in connection.execute(select(destinations))}
        counts = delivery_counts(connection)
        removed = sorted(name for name, state in counts if state == DeliveryState.PENDING)
        unproved, found = read_backs.kept(store, connection), []
        for name in dict.fromkeys([*store.settings.destinations, *removed, *unproved]):
            known = {
                key: value for key, value in rows.get(name, {}).items() if hasattr(DestinationStatus, key)
            }
            tallies = {state: counts.get((name, state), 0) for state in DeliveryState}
            doubted = connection.scalar(
                select(func.count()).select_from(deliveries).where(*unconfirmed(name))
            )
            waits = (oldest_pending(store, connection, name), oldest_uncommitted(store, connection, name))
            proofs = (read_backs.waiting(connection, name), unproved.get(name, []))
            found.append(DestinationStatus(name, tallies, doubted or 0, *waits, *proofs, **known))
    return found


def oldest_pending(store: Store, connection: Connection, name: str) -> Wait | None:
    since = deliveries.c.pending_since
    query = select(deliveries.c.instance_id, since, deliveries.c.cause).where(
        deliveries.c.destination == name
    )
    oldest = connection.execute(query.where(since.is_not(None)).order_by(since).limit(1)).first()
    if oldest is None:
        return None
    state = connection.execute(select(destinations).where(destinations.c.name == name)).first()
    causes = (
        name not in store.settings.destinations and "it has left the configuration",
        state and state.paused and "it is paused",
        state and state.error,
        oldest.cause,
    )
    untried = "it has not been tried yet: the backlog is long, or no delivery worker runs"
    seconds = now(connection) - oldest.pending_since
    return _wait(store, name, oldest.instance_id, seconds, str(next(filter(None, causes), untried)))


def oldest_uncommitted(store: Store, connection: Connection, name: str) -> Wait | None:
    query = select(deliveries.c.instance_id, deliveries.c.delivered_at, deliveries.c.cause).where(
        deliveries.c.destination == name, deliveries.c.commitment_due_at.is_not(None)
    )
    oldest = connection.execute(query.order_by(deliveries.c.delivered_at).limit(1)).first()
    if oldest is None:
        return None
    seconds = now(connection) - oldest.delivered_at
    return _wait(store, name, oldest.instance_id, seconds, oldest.cause or "it has not been asked yet")


def _wait(store: Store, name: str, job_id: str, seconds: float, cause: str) -> Wait:
    settings, seconds = store.settings.destinations.get(name), max(0, seconds)
    return Wait(job_id, seconds, seconds > (settings.stalled_seconds if settings else STALLED_SECONDS), cause)


_IS_PAUSED = select(destinations.c.paused).where(destinations.c.name == bindparam("name"))


def is_paused(store: Store, name: str) -> bool:
    with store.database.reading() as connection:
        return bool(connection.scalar(_IS_PAUSED, {"name": name}))


def set_paused(store: Store, name: str, paused: bool) -> None:
    _set(store, name, paused=paused)


def note_reached(store: Store, name: str) -> None:
    _set(store, name, error=None, error_at=None, delivered_at=time.time())


def note_error(store: Store, name: str, error: str | None) -> None:
    """None clears it."""
    _set(store, name, error=error and error.replace("\0", "")[:500], error_at=time.time() if error else None)


def transport(
    store: Store, name: str, settings: Destination, on_progress: OnProgress = lambda: None
) -> Transport:
    if folder := settings.folder:
        return Folder(
            folder, _FolderHistory(store, name, folder), on_progress, own_folders(store.settings.data)
        )
    client = StorageScu if settings.is_dimse else StowClient
    return client(settings, on_progress, own_mark=store_id.mark(store.settings.data))


@dataclass(frozen=True)
class _FolderHistory:
    store: Store
    name: str
    folder: Path

    def use(self) -> Use:
        """A folder is known by its path, whatever the destination was called."""
        marked = select(destinations.c.name).where(destinations.c.marked_folder == str(self.folder))
        unmarked = select(deliveries.c.number).where(
            deliveries.c.state == DeliveryState.DELIVERED,
            deliveries.c.destination == self.name,
            deliveries.c.confirmed.is_(None),
        )
        with self.store.database.reading() as connection:
            if connection.execute(marked).first():
                return Use.MARKED
            has_moved = connection.scalar(
                select(destinations.c.marked_folder).where(destinations.c.name == self.name)
            )
            return (
                Use.UNMARKED if not has_moved and connection.execute(unmarked.limit(1)).first() else Use.NEVER
            )

    def note_marked(self) -> None:
        _set(self.store, self.name, marked_folder=str(self.folder))


def _set(store: Store, name: str, **values: object) -> None:
    add = store.database.upsert(destinations).values(name=name, **values)
    with store.database.writing() as connection:
        connection.execute(add.on_conflict_do_update(index_elements=["name"], set_=values))
