"""References that a new UID would break: a destination has a changed image, and a report names its source."""

from collections.abc import Sequence

from sqlalchemy import Connection, bindparam, insert, select, update

from workers import logs
from workers.catalog import resolver
from workers.catalog.records import Flag, StoredInstance, derived
from workers.database import leases
from workers.database.connection import now
from workers.database.tables import deliveries, instance_references, instances
from workers.forwarding.records import DeliveryState, Sent
from workers.settings.remote import Destination

_TAKEN = deliveries.c.state.in_([DeliveryState.DELIVERED, DeliveryState.COMMITTED])
_REFERRERS = select(instance_references.c.instance_id).where(
    instance_references.c.sop_instance_uid == bindparam("uid"),
    deliveries.c.instance_id == instance_references.c.instance_id,
    deliveries.c.destination == bindparam("to"),
)
_CHANGED_TARGETS = select(instances.c.number).where(
    instance_references.c.instance_id == bindparam("id"),
    instances.c.sop_instance_uid == instance_references.c.sop_instance_uid,
    derived.c.derived_from == instances.c.number,
)
_DELIVERIES_OF_UID = select(deliveries.c.instance_id, deliveries.c.sent).where(
    instances.c.sop_instance_uid == bindparam("uid"),
    deliveries.c.instance_id == instances.c.id,
    deliveries.c.destination == bindparam("to"),
    _TAKEN,
)


def record(connection: Connection, instance_id: str, uids: Sequence[str]) -> None:
    if uids:
        connection.execute(
            insert(instance_references),
            [{"instance_id": instance_id, "sop_instance_uid": uid} for uid in uids],
        )


def check(connection: Connection, instance: StoredInstance, name: str, destination: Destination) -> None:
    """After an instance was delivered. Whichever of the two comes second finds the other."""
    numbers = connection.scalars(_CHANGED_TARGETS, {"id": instance.id}).all()
    targets = resolver.where(connection, instances.c.number.in_(numbers)) if numbers else []
    if instance.derived:
        targets.append(instance)
    for target in targets:
        wanted = {"uid": target.sop_instance_uid, "to": name}
        referrers = connection.scalars(_REFERRERS, wanted).all()
        taken = (
            {row.instance_id: row.sent for row in connection.execute(_DELIVERIES_OF_UID, wanted)}
            if referrers
            else {}
        )
        there = {Sent.model_validate(each).sop_instance_uid for sent in taken.values() for each in sent}
        if target.id not in taken or target.sop_instance_uid in there:
            continue
        if destination.keep_references and target.has_original:
            _send_unchanged(connection, target, name)
        else:
            _flag(connection, target, referrers, name)


def _send_unchanged(connection: Connection, target: StoredInstance, name: str) -> None:
    moment = now(connection)
    which = (deliveries.c.instance_id == target.id, deliveries.c.destination == name)
    again = {"state": DeliveryState.PENDING, "due_at": moment, "pending_since": moment, "unchanged_due": True}
    cleared = dict.fromkeys(("committed_at", "commitment_due_at")) | leases.FREE
    connection.execute(update(deliveries).where(*which), again | cleared)


def _flag(connection: Connection, target: StoredInstance, referrers: Sequence[str], name: str) -> None:
    unflagged = (instances.c.id.in_([target.id, *referrers]), instances.c.flag.is_(None))
    if connection.execute(update(instances).where(*unflagged).values(flag=Flag.BROKEN_REFERENCE)).rowcount:
        logs.warning(
            "a reference is broken by a new UID", job=target.id, referrer=referrers[-1], destination=name
        )
