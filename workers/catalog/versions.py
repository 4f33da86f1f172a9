"""Changing which version of a UID is served. Each function is one part of its caller's transaction.

On PostgreSQL the caller holds `lock_uids`. After the commit it calls `state_records.write_pending`.
"""

from collections.abc import Collection, Iterable

from sqlalchemy import Connection, bindparam, delete, select, update

from workers.catalog import resolver
from workers.catalog.index import entries
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.connection import lock, now
from workers.database.tables import instances, rejections

_UID_LOCKS = 0x75696473
_IS_REJECTED = select(rejections.c.note).where(rejections.c.sop_instance_uid == bindparam("uid")).limit(1)


def lock_uids(connection: Connection, uids: Iterable[str]) -> None:
    lock(connection, _UID_LOCKS, uids)


def uids_of(found: Iterable[StoredInstance]) -> set[str]:
    """Return the UIDs of these instances and of those derived from them."""
    return {each.sop_instance_uid for instance in found for each in (instance, instance.derived) if each}


def answering_state(connection: Connection, uid: str) -> State:
    """Return the state of the version that answers for a UID: current, unless a note has rejected it."""
    return State.REJECTED if connection.scalar(_IS_REJECTED, {"uid": uid}) else State.CURRENT


def set_state(
    store: Store, connection: Connection, changed: Collection[StoredInstance], state: State
) -> None:
    """Give instances, and those derived from them, a state. The index backlog reads current ones."""
    if not changed:
        return
    numbers = [each.number for each in changed]
    values = {"state": state, "state_at": now(connection), "unrecorded": instances.c.id.is_not(None)}
    connection.execute(update(instances).where(instances.c.number.in_(numbers)).values(values))
    for derived in filter(None, (each.derived for each in changed)):
        own = state_for_derived(store, connection, derived.sop_instance_uid, state, derived.number)
        connection.execute(update(instances).where(instances.c.number == derived.number).values(state=own))
    if state is State.CURRENT:
        entries.enqueue(store, connection, instances.c.number.in_(numbers))
    else:
        entries.remove(connection, changed)


def make_current(store: Store, connection: Connection, instance: StoredInstance) -> None:
    """Serve this version of its UID from now on, and undo any rejection of that UID."""
    others = [
        each
        for each in resolver.versions(connection, instance.sop_instance_uid)
        if each.number != instance.number
    ]
    set_state(store, connection, [each for each in others if each.state.answers], State.SUPERSEDED)
    connection.execute(delete(rejections).where(rejections.c.sop_instance_uid.in_(uids_of([instance]))))
    set_state(store, connection, [instance], State.CURRENT)


def reject(store: Store, connection: Connection, note: StoredInstance, uids: Collection[str]) -> None:
    """Hide the instances that a rejection note names, now and later."""
    add = store.database.upsert(rejections).on_conflict_do_nothing()
    connection.execute(add, [{"sop_instance_uid": uid, "note": note.number} for uid in uids])
    named = resolver.where(connection, resolver.has_uid(uids))
    # A note may name a result that a second job made of the instance, and it is the instance that it means.
    served = resolver.where(
        connection, instances.c.sop_instance_uid.in_({each.sop_instance_uid for each in named})
    )
    hidden = [each for each in served if each.state is State.CURRENT]
    set_state(store, connection, hidden, State.REJECTED)
    others = [each.derived.number for each in served if each.derived and each.derived.state is State.CURRENT]
    connection.execute(update(instances).where(instances.c.number.in_(others)).values(state=State.REJECTED))
    if hidden:
        audit_log.add(connection, note.sender, "reject", *(each.id for each in hidden))


def hand_over(store: Store, connection: Connection, uids: Collection[str]) -> None:
    """Let a duplicate take over each of these UIDs whose current version has no file left."""
    found = resolver.where(connection, resolver.has_uid(uids))
    for other in (each for instance in found for each in (instance, instance.derived) if each):
        if other.sop_instance_uid in uids and other.state is State.DUPLICATE and other.is_held:
            first = resolver.versions(connection, other.sop_instance_uid)[0]
            if first.state is State.CURRENT and not first.is_held:
                make_current(store, connection, other)


def state_for_derived(
    store: Store, connection: Connection, uid: str, source: State, own: int | None = None
) -> State:
    """Return the state for a derived instance. If two jobs make the same one, the first is served."""
    if source not in (State.CURRENT, State.DUPLICATE):
        return source
    for version in resolver.versions(connection, uid):
        if version.state.answers and version.number != own:
            if version.is_held:
                return State.DUPLICATE
            set_state(store, connection, [version], State.SUPERSEDED)
    return State.CURRENT
