"""What we may commit to, and the commitments that we have given.

As an archive we commit to our own file, and retention then keeps it. As a gateway we commit once the
destinations have the instance, and still do when retention has deleted our files.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, Connection, select

from workers import logs
from workers.catalog import reading, resolver
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database.tables import given_commitments as given
from workers.database.tables import instances, jobs, remote_copies
from workers.forwarding import deliveries, evidence
from workers.forwarding.records import Delivery, DeliveryState
from workers.net.dimse.event_reports import Failure, Reference

_version = instances.alias("version")
KEEPS_FILES: ColumnElement[bool] = (
    select(given.c.instance)
    .join_from(given, _version)
    .where(given.c.keeps_files, _version.c.sop_instance_uid == instances.c.sop_instance_uid)
    .exists()
)
"""That we have committed to an instance as an archive. It holds for a later correction too."""


@dataclass(frozen=True)
class _Standing:
    """The version that answers for a UID, as one peer may rely on it."""

    instance: StoredInstance
    sent_to: Sequence[Delivery]
    has_conflict: bool
    is_archived: bool
    """The peer relies on our own file: it retrieves from us, or is a destination, or there is none."""

    @property
    def received_number(self) -> int:
        return self.instance.derived_from or self.instance.number


def is_on_its_way(store: Store, peer: str, uid: str) -> bool:
    """Return whether a destination is yet to take the instance, so that the report must wait."""
    with store.database.reading() as connection:
        found = _standing(store, connection, peer, uid)
        if found is None or found.is_archived or found.has_conflict or not found.instance.exact_files:
            return False
        is_stopped = jobs.c.state.in_(["failed", "cancelled"])
        if connection.scalar(select(is_stopped).where(jobs.c.number == found.received_number)):
            return False
    states = {each.state for each in found.sent_to}
    return DeliveryState.FAILED not in states and (
        DeliveryState.PENDING in states
        or any(evidence.awaits_commitment(store.settings, each) for each in found.sent_to)
    )


def failure(store: Store, peer: str, reference: Reference) -> Failure | None:
    """Return why we cannot commit to an instance, or None. Its file is read now."""
    with store.database.reading() as connection:
        found = _standing(store, connection, peer, reference.sop_instance_uid)
        if found is None or not (found.instance.exact_files or _is_passed_on(store, connection, peer, found)):
            return Failure.NO_SUCH_INSTANCE
    if found.instance.sop_class_uid != reference.sop_class_uid:
        return Failure.CLASS_INSTANCE_CONFLICT
    if cause := _doubt(store, found):
        logs.warning("commitment refused", job=found.instance.id, cause=cause)
        return Failure.PROCESSING_FAILURE
    return None


def record(store: Store, peer: str, uids: Collection[str]) -> set[str]:
    """Record commitments before they are reported. Return the UIDs that have been deleted meanwhile."""
    gone = set()
    with store.database.writing() as connection:
        theirs = select(instances.c.number).where(resolver.has_uid(uids))
        # Retention decides under the same locks, so it has either deleted the files or will see these rows.
        lock = select(jobs.c.number).where(jobs.c.number.in_(theirs)).order_by(jobs.c.number)
        connection.execute(lock.with_for_update())
        for uid in uids:
            found = _standing(store, connection, peer, uid)
            if not (found and (found.instance.exact_files or _is_passed_on(store, connection, peer, found))):
                gone.add(uid)
                continue
            add = store.database.upsert(given)
            kept = {"keeps_files": given.c.keeps_files | add.excluded.keeps_files}
            connection.execute(
                add.on_conflict_do_update(index_elements=list(given.primary_key), set_=kept),
                {"instance": found.received_number, "peer": peer, "keeps_files": found.is_archived},
            )
    return gone


def remember_copies(store: Store, connection: Connection, ids: Sequence[str]) -> None:
    """Keep the names of the destinations that have these instances, whose deliveries are about to go."""
    sent_to = deliveries.read(connection, ids)
    named = connection.execute(select(instances.c.id, instances.c.number).where(instances.c.id.in_(ids)))
    rows = [
        {"instance": number, "destination": each.destination}
        for instance_id, number in named
        for each in sent_to[instance_id]
        if evidence.has_unchanged(each)
    ]
    if rows:
        connection.execute(store.database.upsert(remote_copies).on_conflict_do_nothing(), rows)


def _standing(store: Store, connection: Connection, peer: str, uid: str) -> _Standing | None:
    """It is the version that answers which counts, since a retrieval gives that one."""
    versions = resolver.versions(connection, uid)
    if not versions or not (instance := versions[0]).state.answers:
        return None
    sent_to, settings = deliveries.read(connection, [instance.id])[instance.id], store.settings
    retrieves = peer in settings.peers and "retrieve" in settings.peers[peer].may
    is_destination = any(evidence.is_peer(settings, peer, each.destination) for each in sent_to)
    return _Standing(
        instance,
        sent_to,
        has_conflict=any(each.state is State.CONFLICT and each.is_held for each in versions),
        is_archived=bool(instance.exact_files) and (retrieves or is_destination or not sent_to),
    )


def _is_passed_on(store: Store, connection: Connection, peer: str, found: _Standing) -> bool:
    """Return whether we answer for an instance whose files retention has deleted.

    A peer that retrieves from us could not have it back, and a peer's own copy is no second one.
    """
    settings, number = store.settings, found.received_number
    if found.instance.derived_from or (peer in settings.peers and "retrieve" in settings.peers[peer].may):
        return False
    holders = [each.destination for each in found.sent_to if evidence.has_unchanged(each)]
    holders += connection.scalars(
        select(remote_copies.c.destination).where(remote_copies.c.instance == number)
    )
    if holders:
        return not all(evidence.is_peer(settings, peer, name) for name in holders)
    earlier = select(given.c.peer).where(given.c.instance == number, given.c.peer == peer)
    return connection.scalar(earlier) is not None  # `after_loss` has left only the changed instance


def _doubt(store: Store, found: _Standing) -> str | None:
    if found.has_conflict:  # the peer's copy may be the other one
        return "its UID came again with other content"
    if not found.instance.exact_files:
        return None
    for each in () if found.is_archived else found.sent_to:
        if evidence.taken_at(store.settings, each) is None:
            return f"{each.destination} has not confirmed that it has the instance"
    try:
        with store.disk.temporary_folder() as folder:  # a file that is read into a folder is always hashed
            reading.exact(store, found.instance, folder)
    except (DamagedError, GoneError) as error:
        now = resolver.again(store, found.instance)
        return str(error) if now is None or now.exact_files else None  # `record` judges what retention left
    return None
