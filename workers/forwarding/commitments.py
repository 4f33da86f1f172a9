"""Storage Commitment (PS3.4 annex J): what was asked, and what the PACS reported."""

import uuid
from collections.abc import Sequence

from sqlalchemy import case, delete, insert, select, update

from workers import logs
from workers.catalog.store import Store
from workers.database import leases
from workers.database.connection import now
from workers.database.tables import commitments
from workers.database.tables import deliveries as table
from workers.forwarding import deliveries
from workers.forwarding.records import Delivery, DeliveryState
from workers.net import statuses
from workers.net.dimse.commitment import CommitmentReport
from workers.net.statuses import Action

WAITS_SECONDS = (10, 30, 90, 300)
"""After each failed commitment, before sending again. The same before asking, as a PACS may index late."""
_BATCH = 500


def claim(store: Store, destination: str, limit: int) -> list[Delivery]:
    return deliveries.claim(store, destination, limit, table.c.commitment_due_at)


def ask_for_earlier(store: Store, destination: str) -> None:
    """Have commitment asked for what was delivered before `commitment` was set, and is still here."""
    unasked = (
        table.c.state == DeliveryState.DELIVERED,
        table.c.destination == destination,
        table.c.commitment_due_at.is_(None),
    )
    with store.database.reading() as connection:
        numbers = connection.scalars(select(table.c.number).where(*unasked, deliveries.IS_HERE)).all()
    for start in range(0, len(numbers), _BATCH):
        with store.database.writing(synced=False) as connection:
            change = update(table).where(table.c.number.in_(numbers[start : start + _BATCH]), *unasked)
            connection.execute(change.values(commitment_due_at=now(connection)))


def wait_before_asking(delivery: Delivery) -> float:
    return (0, *WAITS_SECONDS)[delivery.commitment_failures]


def begin(store: Store, batch: Sequence[Delivery]) -> str:
    """A new transaction's UID. It is recorded first, since the report may outrun the request's response."""
    uid = f"2.25.{uuid.uuid4().int}"
    with store.database.writing() as connection:
        connection.execute(
            insert(commitments), [{"transaction_uid": uid, "delivery": d.number} for d in batch]
        )
    return uid


def abandon(store: Store, transaction_uid: str) -> None:
    with store.database.writing() as connection:
        connection.execute(delete(commitments).where(commitments.c.transaction_uid == transaction_uid))


def await_report(store: Store, batch: Sequence[Delivery], seconds: float | None, cause: str | None) -> None:
    """Ask again after `seconds`, or with None never, unless a report has come by then."""
    detail = case((table.c.confirmed, cause), else_=table.c.detail)  # why it is unconfirmed matters more
    deliveries.put_back(
        store, batch, commitment_due_at=seconds and store.database.now() + seconds, cause=cause, detail=detail
    )


def record_report(store: Store, report: CommitmentReport) -> None:
    """Only the deliveries of that transaction are touched, and its UID cannot be guessed."""
    asked = select(commitments.c.delivery).where(commitments.c.transaction_uid == report.transaction_uid)
    waiting = (table.c.number.in_(asked), table.c.state == DeliveryState.DELIVERED)
    with store.database.writing() as connection:
        moment = now(connection)
        for row in connection.execute(select(table).where(*waiting).with_for_update()).all():
            if values := _changes(delivery := Delivery.of(row), report, moment):
                if "sent" in values:
                    deliveries.count_traffic(store, connection, delivery, [])
                connection.execute(update(table).where(table.c.number == row.number), values | leases.FREE)
                connection.execute(delete(commitments).where(commitments.c.delivery == row.number))


def _changes(delivery: Delivery, report: CommitmentReport, moment: float) -> dict[str, object]:
    uids = {each.sop_instance_uid for each in delivery.sent}
    reason = next((report.failed[uid] for uid in uids if uid in report.failed), None)
    if reason is not None:
        return _after_failure(delivery, statuses.hexadecimal(reason), moment)
    if not uids <= report.committed:
        return {}
    detail = None if delivery.confirmed else delivery.detail
    committed = {"state": DeliveryState.COMMITTED, "committed_at": moment, "commitment_due_at": None}
    return committed | {"cause": None, "detail": detail}


def _after_failure(delivery: Delivery, status: str, moment: float) -> dict[str, object]:
    row, failures = statuses.look_up(statuses.COMMITMENT_FAILURE, status), delivery.commitment_failures
    cause = f"it took the instance, but would not commit to it: {status}, {row.meaning}"
    logs.warning("commitment failed", job=delivery.instance_id, destination=delivery.destination, cause=cause)
    told: dict[str, object] = {"status": status, "cause": cause, "detail": cause}
    not_delivered = told | {"commitment_due_at": None, "confirmed": None, "sent": []}
    if failures >= len(WAITS_SECONDS):
        return not_delivered | {"state": DeliveryState.FAILED}
    again_at, counted = moment + WAITS_SECONDS[failures], {"commitment_failures": failures + 1}
    if row.action is Action.ASK_AGAIN:
        return told | counted | {"commitment_due_at": again_at}
    return (
        not_delivered
        | counted
        | {"state": DeliveryState.PENDING, "due_at": again_at, "pending_since": moment}
    )
