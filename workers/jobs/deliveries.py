"""Each job's way to each destination. Retry times live here, not in the broker."""

import time
import uuid
from collections.abc import Mapping, Sequence

from sqlalchemy import ColumnElement, Connection, bindparam, insert, select, update

from workers.delivery.forms import Sent
from workers.delivery.settings import Destination
from workers.jobs.records import Delivery, DeliveryState, Flag, Job
from workers.jobs.store import Store
from workers.jobs.tables import deliveries

HELD = "held: its UID came before with other content, which it might overwrite; retry to send it"
_INSERT = insert(deliveries)
_RELEASE = update(deliveries).where(
    deliveries.c.job_id == bindparam("job"),
    deliveries.c.state == DeliveryState.PENDING,
    deliveries.c.due_at.is_(None),
)
_CHANGE_HELD = update(deliveries).where(
    deliveries.c.number == bindparam("delivery"), deliveries.c.lease == bindparam("held")
)


def add(connection: Connection, job_id: str, names: Sequence[str], *, only_missing: bool = False) -> None:
    if only_missing:
        there = set(connection.scalars(select(deliveries.c.destination).where(deliveries.c.job_id == job_id)))
        names = [name for name in names if name not in there]
    if names:
        rows = [{"job_id": job_id, "destination": name, "state": DeliveryState.PENDING} for name in names]
        connection.execute(_INSERT, rows)


def release(connection: Connection, job: Job, destinations: Mapping[str, Destination]) -> None:
    """Make a done job's deliveries due."""
    if job.flag is Flag.UID_CONFLICT:
        safe = [name for name, each in destinations.items() if each.forward_conflicts or each.folder]
        hold = _RELEASE.where(deliveries.c.destination.not_in(safe))
        connection.execute(hold, {"job": job.id, "state": DeliveryState.FAILED, "detail": HELD})
    connection.execute(_RELEASE, {"job": job.id, "due_at": time.time()})


def retry(connection: Connection, job_id: str, destination: str | None = None) -> int:
    open_states = deliveries.c.state.in_([DeliveryState.PENDING, DeliveryState.FAILED])
    which = open_states if destination is None else deliveries.c.destination == destination
    values = {"state": DeliveryState.PENDING, "due_at": time.time(), "lease": None, "committed_at": None}
    change = update(deliveries).where(deliveries.c.job_id == job_id, which).values(values)
    return connection.execute(change).rowcount


def cancel(connection: Connection, job_id: str) -> int:
    waiting = (deliveries.c.job_id == job_id, deliveries.c.state == DeliveryState.PENDING)
    values = {"state": DeliveryState.FAILED, "detail": "cancelled", "due_at": None, "lease": None}
    return connection.execute(update(deliveries).where(*waiting).values(values)).rowcount


def claim(store: Store, destination: str, limit: int) -> list[Delivery]:
    """Lease what is due: pending deliveries, and delivered ones whose commitment must be asked for.

    A lease is simply a later due time, so one whose courier has died falls due again by itself.
    """
    now = time.time()
    due = (
        select(deliveries.c.number)
        .where(deliveries.c.destination == destination, deliveries.c.due_at <= now)
        .order_by(deliveries.c.due_at)
        .limit(limit)
    )
    with store.database.reading() as connection:
        if connection.execute(due).first() is None:
            return []
    values = {"lease": uuid.uuid4().hex, "due_at": now + store.settings.workers.lease_seconds}
    with store.database.writing() as connection:
        numbers = connection.scalars(due.with_for_update(skip_locked=True)).all()
        change = update(deliveries).where(deliveries.c.number.in_(numbers)).values(values)
        claimed = [Delivery.of(row) for row in connection.execute(change.returning(deliveries))]
    return sorted(claimed, key=lambda delivery: delivery.number)


def is_held(store: Store, delivery: Delivery) -> bool:
    with store.database.reading() as connection:
        return connection.execute(select(deliveries.c.number).where(*_held([delivery]))).first() is not None


def renew(store: Store, batch: Sequence[Delivery]) -> None:
    _change_all(store, _held(batch), due_at=time.time() + store.settings.workers.lease_seconds)


def put_back(store: Store, batch: Sequence[Delivery]) -> None:
    """Give up the lease on those of `batch` that have not been settled."""
    _change_all(store, _held(batch), due_at=time.time(), lease=None)


def delivered(
    store: Store, delivery: Delivery, sent: Sequence[Sent], status: str | None, *, then_commit: bool
) -> None:
    now = time.time()
    forms = [each.model_dump(mode="json") for each in sent]
    values = {"state": DeliveryState.DELIVERED, "sent": forms, "delivered_at": now}
    _settle(store, delivery, status, None, due_at=now if then_commit else None, **values)


def postpone(store: Store, delivery: Delivery, status: str | None, detail: str, max_seconds: float) -> None:
    wait = min(max_seconds, 2.0 ** min(delivery.attempts, 20))
    _settle(store, delivery, status, detail, due_at=time.time() + wait)


def fail(store: Store, delivery: Delivery, status: str | None, detail: str) -> None:
    _settle(store, delivery, status, detail, state=DeliveryState.FAILED, due_at=None)


def hurry(store: Store, destination: str) -> None:
    """The destination is back, so what waits for it need wait no longer."""
    now = time.time()
    waiting = (deliveries.c.state == DeliveryState.PENDING, deliveries.c.lease.is_(None))
    _change_all(
        store, (deliveries.c.destination == destination, deliveries.c.due_at > now, *waiting), due_at=now
    )


def _held(batch: Sequence[Delivery]) -> tuple[ColumnElement[bool], ...]:
    numbers, leases = {each.number for each in batch}, {each.lease for each in batch}
    return deliveries.c.number.in_(numbers), deliveries.c.lease.in_(leases)


def _change_all(store: Store, conditions: Sequence[ColumnElement[bool]], **values: object) -> None:
    with store.database.writing() as connection:
        connection.execute(update(deliveries).where(*conditions).values(values))


def _settle(
    store: Store, delivery: Delivery, status: str | None, detail: str | None, **values: object
) -> None:
    held = {"delivery": delivery.number, "held": delivery.lease}
    answer = {"status": status, "detail": detail and detail.replace("\0", "")[:500]}
    with store.database.writing() as connection:
        connection.execute(
            _CHANGE_HELD, held | answer | {"lease": None, "attempts": delivery.attempts + 1} | values
        )
