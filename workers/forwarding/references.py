"""References that a new UID would break: a destination has a changed image, and a report names its source."""

from collections.abc import Sequence

from sqlalchemy import Connection, bindparam, insert, select, update

from workers import logs
from workers.database import clock
from workers.database.tables import deliveries, job_references, jobs
from workers.forwarding.forms import Sent
from workers.jobs.records import DeliveryState, Flag, Job
from workers.settings.remote import Destination

_TAKEN = deliveries.c.state.in_([DeliveryState.DELIVERED, DeliveryState.COMMITTED])
_REFERRERS = select(job_references.c.job_id).where(
    job_references.c.sop_instance_uid == bindparam("uid"),
    deliveries.c.job_id == job_references.c.job_id,
    deliveries.c.destination == bindparam("to"),
)
_CHANGED_TARGETS = select(jobs).where(
    job_references.c.job_id == bindparam("job"),
    jobs.c.sop_instance_uid == job_references.c.sop_instance_uid,
    jobs.c.result_sop_instance_uid != jobs.c.sop_instance_uid,
)
_DELIVERIES_OF_UID = select(deliveries.c.job_id, deliveries.c.sent).where(
    jobs.c.sop_instance_uid == bindparam("uid"),
    deliveries.c.job_id == jobs.c.id,
    deliveries.c.destination == bindparam("to"),
    _TAKEN,
)


def record(connection: Connection, job_id: str, uids: Sequence[str]) -> None:
    if uids:
        connection.execute(
            insert(job_references), [{"job_id": job_id, "sop_instance_uid": uid} for uid in uids]
        )


def check(connection: Connection, job: Job, name: str, destination: Destination) -> None:
    """After `job` was delivered. Whichever of the two comes second finds the other."""
    targets = [Job.of(row) for row in connection.execute(_CHANGED_TARGETS, {"job": job.id})]
    if job.result_sop_instance_uid != job.sop_instance_uid:
        targets.append(job)
    for target in targets:
        wanted = {"uid": target.sop_instance_uid, "to": name}
        referrers = connection.scalars(_REFERRERS, wanted).all()
        taken = (
            {row.job_id: row.sent for row in connection.execute(_DELIVERIES_OF_UID, wanted)}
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


def _send_unchanged(connection: Connection, target: Job, name: str) -> None:
    now = clock.now(connection)
    which = (deliveries.c.job_id == target.id, deliveries.c.destination == name)
    again = {"state": DeliveryState.PENDING, "due_at": now, "pending_since": now, "unchanged_due": True}
    cleared = dict.fromkeys(("committed_at", "commitment_due_at", "lease", "lease_until"))
    connection.execute(update(deliveries).where(*which), again | cleared)


def _flag(connection: Connection, target: Job, referrers: Sequence[str], name: str) -> None:
    unflagged = (jobs.c.id.in_([target.id, *referrers]), jobs.c.flag.is_(None))
    if connection.execute(update(jobs).where(*unflagged).values(flag=Flag.BROKEN_REFERENCE)).rowcount:
        logs.warning(
            "a reference is broken by a new UID", job=target.id, referrer=referrers[-1], destination=name
        )
