"""Which deliveries are to be read back, and what came of it. Retention asks, and a forwarder reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, func, select, update

from workers import logs
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database import audit_log, leases
from workers.database.connection import now
from workers.database.tables import deliveries as table
from workers.forwarding import deliveries
from workers.forwarding.records import Delivery, DeliveryState, ReadBack

RESEND_WAITS_SECONDS = (0, 10, 90)
"""Before sending again, after each time that the copy was missing. After the last, the delivery fails."""
_LONGEST_WAIT_SECONDS = 86_400
_CONFLICT_WAIT_SECONDS = 600
"""At least this long, since only a person can mend a conflict."""


@dataclass(frozen=True)
class Finding:
    """How reading one delivery back ended."""

    result: ReadBack
    method: str | None = None
    cause: str | None = None
    """In our own words, and so fit for the log."""


@dataclass(frozen=True)
class Kept:
    """The instances that retention keeps for one reason at one destination."""

    result: ReadBack
    instances: int
    job_id: str
    """One of them."""
    cause: str


def ask(store: Store, wanted: Sequence[Delivery]) -> None:
    if wanted:
        with store.database.writing(synced=False) as connection:
            unasked = (deliveries.among(wanted), table.c.read_back_due_at.is_(None))
            connection.execute(update(table).where(*unasked).values(read_back_due_at=now(connection)))


def skip(store: Store, causes: Mapping[int, str]) -> None:
    """Record, for each delivery by its number, why its copy is of no use to retention."""
    if causes:
        with store.database.writing(synced=False) as connection:
            values = {
                "read_back": ReadBack.SKIPPED,
                "read_back_at": now(connection),
                "read_back_due_at": None,
            }
            for number, cause in causes.items():
                change = update(table).where(table.c.number == number)
                connection.execute(change, values | {"read_back_cause": cause})


def claim(store: Store, destination: str, limit: int) -> list[Delivery]:
    return deliveries.claim(store, destination, limit, table.c.read_back_due_at)


def withdraw(store: Store, batch: Sequence[Delivery]) -> None:
    """Give up reading these leased deliveries back. Retention asks again if it needs to."""
    if batch:
        deliveries.put_back(store, batch, read_back_due_at=None)


def record(store: Store, findings: Sequence[tuple[Delivery, StoredInstance, Finding]]) -> None:
    """Record findings, and give up their leases. A delivery that was retried meanwhile is left alone."""
    if not findings:
        return
    # Were this undone, the copies would be read again. Retention syncs before it deletes.
    with store.database.writing(synced=False) as connection:
        moment = now(connection)
        for delivery, instance, finding in findings:
            values = _changes(delivery, instance, finding, moment)
            if not leases.release(
                connection, table, [delivery.lease], deliveries.among([delivery]), **values
            ):
                continue
            if "sent" in values:
                deliveries.count_traffic(store, connection, delivery, [])
            is_news = "sent" in values or values["read_back_cause"] != delivery.read_back_cause
            if finding.cause and is_news:
                logs.warning(
                    "not read back", job=instance.id, destination=delivery.destination, **vars(finding)
                )
            if is_news and finding.result in (ReadBack.MISSING, ReadBack.DIFFERS):
                audit_log.add(connection, "retention", f"copy-{finding.result}", instance.id)


def _changes(
    delivery: Delivery, instance: StoredInstance, finding: Finding, moment: float
) -> dict[str, object]:
    values: dict[str, object] = {
        "read_back": finding.result,
        "read_back_at": moment,
        "read_back_method": finding.method,
        "read_back_cause": finding.cause,
        "read_back_due_at": None,
        "read_back_failures": 0,
    }
    if finding.result is ReadBack.MATCHED:
        return values | {"times_missing": 0}
    if finding.result is ReadBack.MISSING and instance.state is State.REJECTED:
        # The destination has obeyed the rejection note too, and must not get the instance again.
        return values | {"read_back_cause": None, "read_back_due_at": moment + _LONGEST_WAIT_SECONDS}
    if finding.result is ReadBack.MISSING:
        return values | _after_missing(delivery, moment)
    wait = min(2 ** min(delivery.read_back_failures + 1, 20), _LONGEST_WAIT_SECONDS)
    wait = max(wait, _CONFLICT_WAIT_SECONDS) if finding.result is ReadBack.DIFFERS else wait
    return values | {"read_back_due_at": moment + wait, "read_back_failures": delivery.read_back_failures + 1}


def _after_missing(delivery: Delivery, moment: float) -> dict[str, object]:
    times = delivery.times_missing
    not_delivered: dict[str, object] = {"sent": [], "times_missing": times + 1, "commitment_failures": 0}
    not_delivered |= dict.fromkeys(("confirmed", "committed_at", "commitment_due_at"))
    if times < len(RESEND_WAITS_SECONDS):
        again = {"due_at": moment + RESEND_WAITS_SECONDS[times], "pending_since": moment}
        return not_delivered | again | {"state": DeliveryState.PENDING}
    cause = f"it took the instance {times + 1} times, and did not have it afterwards; see its log, then retry"
    return not_delivered | {
        "state": DeliveryState.FAILED,
        "cause": cause,
        "detail": cause,
        "read_back_cause": cause,
    }


def waiting(connection: Connection, destination: str) -> int:
    """Return how many deliveries retention has asked to have read back, and are not tried yet."""
    untried = (table.c.read_back_due_at.is_not(None), table.c.read_back_failures == 0)
    is_due = (table.c.destination == destination, table.c.read_back_due_at <= now(connection))
    return connection.scalar(select(func.count()).where(*untried, *is_due)) or 0


def kept(store: Store, connection: Connection) -> dict[str, list[Kept]]:
    """Return, by destination, what retention keeps because a copy could not be proved."""
    keys = (table.c.destination, table.c.read_back)
    groups = select(*keys, func.count(), func.max(table.c.number)).group_by(*keys)
    found: dict[str, list[Kept]] = {}
    for name, result, count, number in connection.execute(
        groups.where(table.c.read_back_cause.is_not(None), deliveries.IS_HERE)
    ).all():
        destination = store.settings.destinations.get(name)
        one = select(table.c.instance_id, table.c.read_back_cause).where(table.c.number == number)
        is_trusted = destination and not destination.read_back and result == ReadBack.REFUSED
        if not is_trusted and (example := connection.execute(one).first()) and example[1]:
            found.setdefault(name, []).append(Kept(ReadBack(result), count, example[0], example[1]))
    return found
