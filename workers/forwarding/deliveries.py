"""Each job's way to each destination. Retry times live here, not in the broker."""

import uuid
from collections.abc import Mapping, Sequence

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    bindparam,
    func,
    insert,
    literal_column,
    or_,
    select,
    update,
)

from workers.catalog.store import Store
from workers.database import clock
from workers.database.tables import deliveries, jobs
from workers.forwarding import references, traffic
from workers.forwarding.forms import Sent
from workers.jobs.records import Channel, Delivery, DeliveryState, Flag, Job
from workers.net.statuses import Action, Response
from workers.settings.remote import Destination

HELD = "held: its UID came before with other content, which it might overwrite; retry to send it"
NOT_WAITING = {"due_at": None, "pending_since": None}
UNLEASED = {"lease": None, "lease_until": None}
_MAX_DETAIL_CHARACTERS = 500
_IS_LIVE = select(jobs.c.door).where(jobs.c.id == deliveries.c.job_id).scalar_subquery() != Channel.PULL
_INSERT = insert(deliveries)
_RELEASE = update(deliveries).where(
    deliveries.c.job_id == bindparam("job"),
    deliveries.c.state == DeliveryState.PENDING,
    deliveries.c.due_at.is_(None),
)
_LEASED = (deliveries.c.number == bindparam("delivery"), deliveries.c.lease == bindparam("held"))
_IS_LEASED = select(deliveries.c.number).where(*_LEASED)
_CHANGE_LEASED = update(deliveries).where(*_LEASED)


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
    now = clock.now(connection)
    connection.execute(_RELEASE, {"job": job.id, "due_at": now, "pending_since": now})


def retry(connection: Connection, job_id: str, destination: str | None = None) -> int:
    open_states = deliveries.c.state.in_([DeliveryState.PENDING, DeliveryState.FAILED])
    which = open_states if destination is None else deliveries.c.destination == destination
    return _send_again(connection, deliveries.c.job_id == job_id, which)


def unconfirmed(destination: str) -> tuple[ColumnElement[bool], ...]:
    """The deliveries whose files are still here, and which give retention no evidence."""
    has_files = select(jobs.c.id).where(jobs.c.id == deliveries.c.job_id, jobs.c.result_file.is_not(None))
    return deliveries.c.destination == destination, literal_column("NOT confirmed"), has_files.exists()


def resend_unconfirmed(store: Store, destination: str) -> int:
    with store.database.writing() as connection:
        return _send_again(connection, *unconfirmed(destination))


def cancel(connection: Connection, job_id: str) -> int:
    waiting = (deliveries.c.job_id == job_id, deliveries.c.state == DeliveryState.PENDING)
    values = {"state": DeliveryState.FAILED, "detail": "cancelled"} | NOT_WAITING | UNLEASED
    return connection.execute(update(deliveries).where(*waiting).values(values)).rowcount


def claim(
    store: Store, destination: str, limit: int, due: Column[float] = deliveries.c.due_at
) -> list[Delivery]:
    """Lease the deliveries whose time in the column `due` has come, in that order, but pulled ones last."""
    now = store.database.now()
    is_free = or_(deliveries.c.lease.is_(None), deliveries.c.lease_until <= now)
    wanted = (
        select(deliveries.c.number)
        .where(deliveries.c.destination == destination, due <= now, is_free)
        .order_by(due)
        .limit(limit)
    )
    with store.database.reading() as connection:
        if connection.execute(wanted).first() is None:
            return []
        if store.settings.peers and connection.execute(live := wanted.where(_IS_LIVE).limit(1)).first():
            wanted = live.limit(limit)
    with store.database.writing(synced=False) as connection:
        values = {"lease": uuid.uuid4().hex, "lease_until": _lease_end(store, connection)}
        numbers = connection.scalars(wanted.with_for_update(skip_locked=True)).all()
        change = update(deliveries).where(deliveries.c.number.in_(numbers)).values(values)
        claimed = [Delivery.of(row) for row in connection.execute(change.returning(deliveries))]
    return sorted(claimed, key=lambda delivery: (getattr(delivery, due.name), delivery.number))


def is_leased(store: Store, delivery: Delivery) -> bool:
    with store.database.reading() as connection:
        return (
            connection.scalar(_IS_LEASED, {"delivery": delivery.number, "held": delivery.lease}) is not None
        )


def renew(store: Store, batch: Sequence[Delivery]) -> None:
    with store.database.writing(synced=False) as connection:
        until = _lease_end(store, connection)
        connection.execute(update(deliveries).where(*_leased(batch)).values(lease_until=until))


def put_back(store: Store, batch: Sequence[Delivery], **values: object) -> None:
    """Give up the lease on those of `batch` that have not been settled, and set `values` on them."""
    _change_all(store, _leased(batch), UNLEASED | values)


def delivered(
    store: Store,
    job: Job,
    delivery: Delivery,
    sent: Sequence[Sent],
    response: Response,
    commit_after: float | None = None,
) -> None:
    """`commit_after` is the seconds until commitment is to be asked for, if it is."""
    now, confirmed = store.database.now(), response.action is Action.STORED
    if delivery.unchanged_due:
        sent, confirmed = [*delivery.sent, *sent], confirmed and bool(delivery.confirmed)
    values = {
        "state": DeliveryState.DELIVERED,
        "sent": [each.model_dump(mode="json") for each in sent],
        "delivered_at": now,
        "confirmed": confirmed,
        "commitment_due_at": None if commit_after is None else now + commit_after,
        "aborted": [],
        "unchanged_due": False,
    }
    told = Response(response.action, response.status) if response.action is Action.STORED else response
    # Were this undone, the instance would be sent again. Retention syncs before it deletes.
    with store.database.writing(synced=False) as connection:
        if _settle(connection, delivery, told, values | NOT_WAITING):
            traffic.replace(store, connection, delivery, sent)
            references.check(
                connection, job, delivery.destination, store.settings.destinations[delivery.destination]
            )


def postpone(
    store: Store, delivery: Delivery, response: Response, seconds: float, aborted_in: str | None = None
) -> None:
    aborted = {"aborted": [*delivery.aborted, aborted_in]} if aborted_in else {}
    with store.database.writing() as connection:
        _settle(connection, delivery, response, {"due_at": clock.now(connection) + seconds} | aborted)


def fail(store: Store, delivery: Delivery, response: Response) -> None:
    with store.database.writing() as connection:
        _settle(connection, delivery, response, {"state": DeliveryState.FAILED} | NOT_WAITING)


def hurry(store: Store, destination: str) -> None:
    """The destination is back, so what waits for it need wait no longer."""
    now = store.database.now()
    waiting = (deliveries.c.destination == destination, deliveries.c.due_at > now)
    _change_all(store, (*waiting, deliveries.c.commitment_failures == 0), {"due_at": now})


def _send_again(connection: Connection, *conditions: ColumnElement[bool]) -> int:
    now = clock.now(connection)
    values: dict[str, object] = {
        "state": DeliveryState.PENDING,
        "due_at": now,
        "pending_since": func.coalesce(deliveries.c.pending_since, now),
        "commitment_failures": 0,
        "unchanged_due": False,
        "aborted": [],
        **dict.fromkeys(("committed_at", "commitment_due_at", "confirmed")),
    }
    return connection.execute(update(deliveries).where(*conditions).values(values | UNLEASED)).rowcount


def _lease_end(store: Store, connection: Connection) -> float:
    return clock.now(connection) + store.settings.workers.lease_seconds


def _leased(batch: Sequence[Delivery]) -> tuple[ColumnElement[bool], ...]:
    numbers, leases = {each.number for each in batch}, {each.lease for each in batch}
    return deliveries.c.number.in_(numbers), deliveries.c.lease.in_(leases)


def _change_all(
    store: Store, conditions: Sequence[ColumnElement[bool]], values: Mapping[str, object]
) -> None:
    with store.database.writing() as connection:
        connection.execute(update(deliveries).where(*conditions).values(values))


def _settle(
    connection: Connection, delivery: Delivery, response: Response, values: Mapping[str, object]
) -> bool:
    """False if the lease was lost."""
    texts = {"cause": response.cause, "detail": response.detail}
    answer = {key: text.replace("\0", "")[:_MAX_DETAIL_CHARACTERS] or None for key, text in texts.items()}
    counted = {"status": response.status, "attempts": delivery.attempts + 1}
    leased = {"delivery": delivery.number, "held": delivery.lease}
    return bool(
        connection.execute(_CHANGE_LEASED, {**leased, **answer, **counted, **UNLEASED, **values}).rowcount
    )
