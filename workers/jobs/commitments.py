"""Storage Commitment (PS3.4 annex J): what was asked, and what the archive answered."""

import time
import uuid
from collections.abc import Sequence

from sqlalchemy import delete, insert, select, update

from workers.delivery.base import Commitment
from workers.jobs.records import Delivery, DeliveryState
from workers.jobs.store import Store
from workers.jobs.tables import commitments, deliveries

_MAX_SENDS = 3


def begin(store: Store, batch: Sequence[Delivery]) -> str:
    """A new transaction's UID. It is recorded first, since the answer may outrun the request's own."""
    uid = f"2.25.{uuid.uuid4().int}"
    with store.database.writing() as connection:
        connection.execute(
            insert(commitments), [{"transaction_uid": uid, "delivery": d.number} for d in batch]
        )
    return uid


def abandon(store: Store, transaction_uid: str) -> None:
    with store.database.writing() as connection:
        connection.execute(delete(commitments).where(commitments.c.transaction_uid == transaction_uid))


def await_answer(store: Store, batch: Sequence[Delivery], seconds: float | None, detail: str | None) -> None:
    """Ask again after `seconds`, or with None never, unless an answer has come by then."""
    held = (deliveries.c.number.in_([d.number for d in batch]), deliveries.c.lease == batch[0].lease)
    values = {"lease": None, "due_at": seconds and time.time() + seconds, "detail": detail}
    with store.database.writing() as connection:
        connection.execute(update(deliveries).where(*held).values(values))


def record_answer(store: Store, answer: Commitment) -> None:
    """Only the deliveries of that transaction are touched, and its UID cannot be guessed."""
    asked = select(commitments.c.delivery).where(commitments.c.transaction_uid == answer.transaction_uid)
    waiting = (deliveries.c.number.in_(asked), deliveries.c.state == DeliveryState.DELIVERED)
    with store.database.writing() as connection:
        for row in connection.execute(select(deliveries).where(*waiting).with_for_update()).all():
            values = _verdict(Delivery.of(row), answer)
            if values:
                change = update(deliveries).where(deliveries.c.number == row.number)
                connection.execute(change.values(lease=None, **values))
                connection.execute(delete(commitments).where(commitments.c.delivery == row.number))


def _verdict(delivery: Delivery, answer: Commitment) -> dict[str, object]:
    uids = {each.sop_instance_uid for each in delivery.sent}
    reason = next((answer.failed[uid] for uid in uids if uid in answer.failed), None)
    if reason is not None:
        again = delivery.attempts < _MAX_SENDS
        return {
            "state": DeliveryState.PENDING if again else DeliveryState.FAILED,
            "due_at": time.time() if again else None,
            "status": f"{reason:04X}",
            "detail": "the destination took the instance, but would not commit to it",
        }
    if uids <= answer.committed:
        return {"state": DeliveryState.COMMITTED, "committed_at": time.time(), "due_at": None, "detail": None}
    return {}
