"""Each instance's way to each destination. Retry times live here, not in the broker."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cache

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Insert,
    bindparam,
    delete,
    false,
    func,
    insert,
    literal_column,
    select,
    union_all,
    update,
)

from workers.catalog.records import IS_HELD, Flag, State, StoredInstance
from workers.catalog.store import Store
from workers.database import leases
from workers.database.connection import Database, now
from workers.database.tables import commitments, deliveries, destinations, instances, removed_deliveries
from workers.forwarding import references
from workers.forwarding.records import Delivery, DeliveryState, ReadBack, Sent
from workers.net.statuses import Action, Response
from workers.settings.remote import Destination

HELD = "held: its UID came before with other content, which it might overwrite; retry to send it"
NOT_WAITING = {"due_at": None, "pending_since": None}
DAMAGED = "a stored file is missing, or no longer matches its checksum"
_NOT_READ_BACK = dict.fromkeys(("read_back", "read_back_method", "read_back_cause", "read_back_at"))
_MAX_DETAIL_CHARACTERS = 500
_IS_LIVE = deliveries.c.in_background == false()
IS_HERE = (
    select(instances.c.id)
    .where(
        instances.c.id == deliveries.c.instance_id,
        IS_HELD,
        instances.c.state.not_in([State.DELETED, State.SUPERSEDED]),
    )
    .exists()
)
"""That a delivery's instance still has files here, and may be sent again."""
_INSERT = insert(deliveries).values(state=DeliveryState.PENDING)
_RELEASE = update(deliveries).where(
    deliveries.c.instance_id.in_(bindparam("ids", expanding=True)),
    deliveries.c.state + ""
    == DeliveryState.PENDING,  # as an expression, it leaves the planner no other index
    deliveries.c.due_at.is_(None),
)
_LEASED = (deliveries.c.number == bindparam("delivery"), deliveries.c.lease == bindparam("held"))
_IS_LEASED = select(deliveries.c.number).where(*_LEASED)
_CHANGE_LEASED = update(deliveries).where(*_LEASED)


def add(
    connection: Connection,
    instance_id: str,
    names: Sequence[str],
    *,
    only_missing: bool = False,
    in_background: bool = False,
    only_unchanged: bool = False,
) -> None:
    if only_missing:
        there = set(
            connection.scalars(
                select(deliveries.c.destination).where(deliveries.c.instance_id == instance_id)
            )
        )
        names = [name for name in names if name not in there]
    if names:
        row = {"instance_id": instance_id, "in_background": in_background, "only_unchanged": only_unchanged}
        connection.execute(_INSERT, [row | {"destination": name} for name in names])


def release(
    connection: Connection, done: Sequence[StoredInstance], destinations: Mapping[str, Destination]
) -> None:
    """Make the deliveries of instances whose jobs are done due."""
    if conflicts := [each.id for each in done if each.flag is Flag.UID_CONFLICT]:
        safe = [name for name, each in destinations.items() if each.forward_conflicts or each.folder]
        hold = _RELEASE.where(deliveries.c.destination.not_in(safe))
        connection.execute(hold, {"ids": conflicts, "state": DeliveryState.FAILED, "detail": HELD})
    moment = now(connection)
    connection.execute(
        _RELEASE, {"ids": [each.id for each in done], "due_at": moment, "pending_since": moment}
    )


def of_instances(store: Store, ids: Sequence[str]) -> dict[str, list[Delivery]]:
    with store.database.reading() as connection:
        return read(connection, ids)


def read(connection: Connection, ids: Collection[str]) -> dict[str, list[Delivery]]:
    """Return each instance's deliveries, by its id."""
    found: dict[str, list[Delivery]] = defaultdict(list)
    query = select(deliveries).where(deliveries.c.instance_id.in_(ids)).order_by(deliveries.c.number)
    for row in connection.execute(query):
        found[row.instance_id].append(Delivery.of(row))
    return found


def counts(connection: Connection) -> Counter[tuple[str, str]]:
    """Count deliveries by destination and state, with those of removed jobs."""
    keys, removed = (deliveries.c.state, deliveries.c.destination), removed_deliveries.c
    both = union_all(
        select(*keys, func.count()).group_by(*keys),
        select(removed.state, removed.destination, removed.deliveries),
    )
    found: Counter[tuple[str, str]] = Counter()
    for state, name, count in connection.execute(both):
        found[name, state] += count
    return found


def hold(connection: Connection, instance_id: str) -> None:
    """Keep an instance's waiting deliveries from being sent, until `release`."""
    waiting = (deliveries.c.instance_id == instance_id, deliveries.c.state + "" == DeliveryState.PENDING)
    connection.execute(update(deliveries).where(*waiting).values(NOT_WAITING | leases.FREE))


def withdraw(connection: Connection, instance_id: str, names: Collection[str] | None = None) -> None:
    """Remove the deliveries that a superseded version has not made, to these destinations or else to all."""
    unsent = [
        deliveries.c.instance_id == instance_id,
        (deliveries.c.state + "").in_([DeliveryState.PENDING, DeliveryState.FAILED]),
    ]
    unsent += [] if names is None else [deliveries.c.destination.in_(names)]
    numbers = connection.scalars(select(deliveries.c.number).where(*unsent)).all()
    connection.execute(delete(commitments).where(commitments.c.delivery.in_(numbers)))
    connection.execute(delete(deliveries).where(deliveries.c.number.in_(numbers)))


def retry_damaged(connection: Connection, instance_id: str) -> None:
    """Send again what had failed because a file of the instance was damaged."""
    failed = (deliveries.c.state + "" == DeliveryState.FAILED, deliveries.c.cause == DAMAGED)
    _send_again(connection, deliveries.c.instance_id == instance_id, *failed)


def retry(connection: Connection, instance_id: str, destination: str | None = None) -> int:
    open_states = deliveries.c.state.in_([DeliveryState.PENDING, DeliveryState.FAILED])
    is_open = open_states | (deliveries.c.read_back == ReadBack.DIFFERS)
    which = is_open if destination is None else deliveries.c.destination == destination
    return _send_again(connection, deliveries.c.instance_id == instance_id, which)


def unconfirmed(destination: str) -> tuple[ColumnElement[bool], ...]:
    """The deliveries whose files are still here, and which give retention no evidence."""
    return deliveries.c.destination == destination, literal_column("NOT confirmed"), IS_HERE


def resend_unconfirmed(store: Store, destination: str) -> int:
    with store.database.writing() as connection:
        return _send_again(connection, *unconfirmed(destination))


def cancel(connection: Connection, instance_id: str) -> int:
    waiting = (deliveries.c.instance_id == instance_id, deliveries.c.state == DeliveryState.PENDING)
    values = {"state": DeliveryState.FAILED, "detail": "cancelled"} | NOT_WAITING | leases.FREE
    return connection.execute(update(deliveries).where(*waiting).values(values)).rowcount


def claim(
    store: Store, destination: str, limit: int, due: Column[float] = deliveries.c.due_at
) -> list[Delivery]:
    """Lease the deliveries whose time in the column `due` has come, in that order, but live ones first."""
    moment = store.database.now()
    is_free = leases.is_free(deliveries, moment)
    wanted = (
        select(deliveries.c.number)
        .where(deliveries.c.destination == destination, due <= moment, is_free)
        .order_by(due)
        .limit(limit)
    )
    with store.database.reading() as connection:
        if connection.execute(wanted).first() is None:
            return []
        if connection.execute(live := wanted.where(_IS_LIVE)).first():
            wanted = live
    with store.database.writing(synced=False) as connection:
        values = leases.new(connection, store.settings.workers.lease_seconds)
        numbers = connection.scalars(wanted.with_for_update(skip_locked=True)).all()
        change = update(deliveries).where(deliveries.c.number.in_(numbers)).values(values)
        claimed = [Delivery.of(row) for row in connection.execute(change.returning(deliveries))]
    return sorted(claimed, key=lambda delivery: (getattr(delivery, due.name), delivery.number))


def is_any_due(store: Store, destination: str) -> bool:
    """Return whether an instance waits to be sent to the destination now."""
    with store.database.reading() as connection:
        due = (deliveries.c.destination == destination, deliveries.c.due_at <= now(connection))
        return connection.scalar(select(deliveries.c.number).where(*due).limit(1)) is not None


def is_leased(store: Store, delivery: Delivery) -> bool:
    with store.database.reading() as connection:
        return (
            connection.scalar(_IS_LEASED, {"delivery": delivery.number, "held": delivery.lease}) is not None
        )


def renew(store: Store, batch: Sequence[Delivery]) -> None:
    with store.database.writing(synced=False) as connection:
        seconds = store.settings.workers.lease_seconds
        leases.renew(connection, deliveries, {each.lease for each in batch}, seconds, among(batch))


def put_back(store: Store, batch: Sequence[Delivery], **values: object) -> None:
    """Give up the lease on those of `batch` that have not been settled, and set `values` on them."""
    with store.database.writing() as connection:
        leases.release(connection, deliveries, {each.lease for each in batch}, among(batch), **values)


def delivered(
    store: Store,
    instance: StoredInstance,
    delivery: Delivery,
    sent: Sequence[Sent],
    response: Response,
    commit_after: float | None = None,
) -> None:
    """`commit_after` is the seconds until commitment is to be asked for, if it is."""
    moment, confirmed = store.database.now(), response.action is Action.STORED
    if delivery.unchanged_due:
        sent, confirmed = [*delivery.sent, *sent], confirmed and bool(delivery.confirmed)
    values: dict[str, object] = {
        "state": DeliveryState.DELIVERED,
        "sent": [each.model_dump(mode="json") for each in sent],
        "delivered_at": moment,
        "confirmed": confirmed,
        "commitment_due_at": None if commit_after is None else moment + commit_after,
        "aborted": [],
        "unchanged_due": False,
        "read_back_due_at": None,
        "read_back_failures": 0,
    }
    # That an earlier copy was missing stays on show until this one has been read back.
    values |= {} if delivery.read_back is ReadBack.MISSING else _NOT_READ_BACK
    told = Response(response.action, response.status) if response.action is Action.STORED else response
    # Were this undone, the instance would be sent again. Retention syncs before it deletes.
    with store.database.writing(synced=False) as connection:
        if _settle(connection, delivery, told, values | NOT_WAITING):
            count_traffic(store, connection, delivery, sent)
            references.check(
                connection, instance, delivery.destination, store.settings.destinations[delivery.destination]
            )


def postpone(
    store: Store, delivery: Delivery, response: Response, seconds: float, aborted_in: str | None = None
) -> None:
    aborted = {"aborted": [*delivery.aborted, aborted_in]} if aborted_in else {}
    with store.database.writing() as connection:
        _settle(connection, delivery, response, {"due_at": now(connection) + seconds} | aborted)


def fail(store: Store, delivery: Delivery, response: Response) -> None:
    with store.database.writing() as connection:
        _settle(connection, delivery, response, {"state": DeliveryState.FAILED} | NOT_WAITING)


def hurry(store: Store, destination: str) -> None:
    """The destination is back, so what waits for it need wait no longer."""
    moment = store.database.now()
    waiting = (deliveries.c.destination == destination, deliveries.c.due_at > moment)
    with store.database.writing() as connection:
        connection.execute(
            update(deliveries).where(*waiting, deliveries.c.commitment_failures == 0).values(due_at=moment)
        )
    hurry_read_backs(store, destination)


def hurry_read_backs(store: Store, destination: str) -> None:
    """Have the copies that could not be proved read again now."""
    with store.database.writing(synced=False) as connection:
        moment = now(connection)
        waiting = (deliveries.c.destination == destination, deliveries.c.read_back_due_at > moment)
        connection.execute(update(deliveries).where(*waiting).values(read_back_due_at=moment))


def _send_again(connection: Connection, *conditions: ColumnElement[bool]) -> int:
    moment = now(connection)
    values: dict[str, object] = {
        "state": DeliveryState.PENDING,
        "due_at": moment,
        "pending_since": func.coalesce(deliveries.c.pending_since, moment),
        "commitment_failures": 0,
        "times_missing": 0,
        "unchanged_due": False,
        "aborted": [],
        **dict.fromkeys(("committed_at", "commitment_due_at", "confirmed", "read_back_due_at")),
        **_NOT_READ_BACK,
    }
    return connection.execute(update(deliveries).where(*conditions).values(values | leases.FREE)).rowcount


def among(batch: Sequence[Delivery]) -> ColumnElement[bool]:
    return deliveries.c.number.in_({each.number for each in batch})


def _settle(
    connection: Connection, delivery: Delivery, response: Response, values: Mapping[str, object]
) -> bool:
    """False if the lease was lost."""
    texts = {"cause": response.cause, "detail": response.detail}
    answer = {key: text.replace("\0", "")[:_MAX_DETAIL_CHARACTERS] or None for key, text in texts.items()}
    counted = {"status": response.status, "attempts": delivery.attempts + 1}
    leased = {"delivery": delivery.number, "held": delivery.lease}
    return bool(
        connection.execute(_CHANGE_LEASED, {**leased, **answer, **counted, **leases.FREE, **values}).rowcount
    )


def total_bytes(sent: Sequence[Sent]) -> int:
    return sum(each.bytes or 0 for each in sent)


def count_traffic(store: Store, connection: Connection, delivery: Delivery, sent: Sequence[Sent]) -> None:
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
