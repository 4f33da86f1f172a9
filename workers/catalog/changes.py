"""Changing the catalog. Each function is one part of its caller's transaction, and keeps the index true.

On PostgreSQL, whoever changes an instance's files holds its job's row, and whoever changes a state holds
`lock_uids`. They are taken in that order.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from sqlalchemy import Connection, bindparam, delete, insert, update

from workers.catalog import deletions, resolver
from workers.catalog.index import entries
from workers.catalog.records import FileRole, State, StoredFile, StoredInstance
from workers.catalog.store import Store
from workers.database.connection import lock
from workers.database.tables import files, instances
from workers.pipeline.models.report import Fidelity, Fingerprint

_UID_LOCKS = 0x75696473
_ADD_INSTANCE, _ADD_FILE = insert(instances).returning(instances.c.number), insert(files)
_CHANGE = update(instances).where(instances.c.number == bindparam("instance"))
_INHERITED = (
    *("sop_class_uid", "series_instance_uid", "study_instance_uid", "accession_number", "study_description"),
    *("modality", "frames", "door", "sender", "received_at"),
)


def lock_uids(connection: Connection, uids: Iterable[str]) -> None:
    lock(connection, _UID_LOCKS, uids)


def add_received(connection: Connection, values: Mapping[str, Any], key: str) -> StoredInstance:
    """Record an instance that has come, with its original's file. The caller indexes it if it is current."""
    fresh = {"derived_from": None, "fidelity": Fidelity.LOSSLESS, "compacted": False}
    row = {**values, **fresh, "pixels_digest": None, "attributes_digest": None}
    number = connection.execute(_ADD_INSTANCE, row).scalar_one()
    described = (row[name] for name in ("input_bytes", "original_sha256", "original_transfer_syntax"))
    add_files(connection, [original := StoredFile(number, FileRole.ORIGINAL, key, *described)])
    return StoredInstance(number, **row, original=original)


def add_derived(
    connection: Connection, source: StoredInstance, uid: str, fidelity: Fidelity, file: StoredFile
) -> int:
    """Record a result with changed pixels as an instance of its own. Return its number."""
    lock_uids(connection, (source.sop_instance_uid, uid))
    (source,) = resolver.where(connection, instances.c.number == source.number)
    values = {name: getattr(source, name) for name in _INHERITED} | {
        "state": _take_place(connection, uid, source.state),
        "derived_from": source.number,
        "fidelity": fidelity,
        "sop_instance_uid": uid,
        "input_bytes": file.size,
        "original_sha256": file.sha256,
        "original_transfer_syntax": file.transfer_syntax,
    }
    number: int = connection.execute(_ADD_INSTANCE, values).scalar_one()
    return number


def change(connection: Connection, instance: StoredInstance, **values: object) -> None:
    connection.execute(_CHANGE, {"instance": instance.number} | values)


def note_fingerprint(connection: Connection, instance: StoredInstance, found: Fingerprint) -> None:
    change(connection, instance, pixels_digest=found.pixels, attributes_digest=found.attributes)


def recheck_damage(connection: Connection, instance: StoredInstance) -> None:
    """Have the repair of the instance's damaged files tried again at once."""
    theirs = files.c.instance.in_({file.instance for file in instance.files})
    connection.execute(update(files).where(theirs).values(rechecked_at=None))


def add_files(connection: Connection, added: Collection[StoredFile]) -> None:
    if added:
        connection.execute(_ADD_FILE, [vars(file) for file in added])


def drop_files(store: Store, connection: Connection, dropped: Collection[StoredFile]) -> None:
    """Take files out of the catalog, for the next `deletions.purge` to delete."""
    if dropped:
        theirs = files.c.instance.in_({file.instance for file in dropped})
        connection.execute(delete(files).where(theirs, files.c.key.in_([file.key for file in dropped])))
        deletions.drop(store, connection, (file.key for file in dropped))


def drop_all_files(store: Store, connection: Connection, emptied: Collection[StoredInstance]) -> None:
    """Drop every file of these instances. A version that still has a file takes over each one's UID."""
    uids = {each.sop_instance_uid for instance in emptied for each in (instance, instance.derived) if each}
    lock_uids(connection, uids)
    drop_files(store, connection, [file for instance in emptied for file in instance.files])
    numbers = [instance.number for instance in emptied]
    connection.execute(update(instances).where(instances.c.number.in_(numbers)).values(compacted=False))
    entries.remove(connection, emptied)
    waiting = (State.CONFLICT, State.DUPLICATE)
    others = resolver.where(connection, resolver.has_uid(uids), instances.c.number.not_in(numbers))
    for other in (each for instance in others for each in (instance, instance.derived) if each):
        if other.sop_instance_uid in uids and other.state in waiting and other.is_held:
            current = resolver.versions(connection, other.sop_instance_uid)[0]
            if current.state is not State.CURRENT or not current.is_held:
                make_current(store, connection, other)


def make_current(store: Store, connection: Connection, instance: StoredInstance) -> None:
    """Serve this version of its UID from now on. The index backlog reads its attributes."""
    for version in resolver.versions(connection, instance.sop_instance_uid):
        if version.state is State.CURRENT and version.number != instance.number:
            supersede(connection, version)
    change(connection, instance, state=State.CURRENT)
    if (derived := instance.derived) and derived.state is not State.CURRENT:
        change(connection, derived, state=_take_place(connection, derived.sop_instance_uid, State.CURRENT))
    entries.enqueue(store, connection, instances.c.number == instance.number)


def supersede(connection: Connection, instance: StoredInstance) -> None:
    """Stop serving an instance, and the one derived from it. Their files stay."""
    for each in filter(None, (instance, instance.derived)):
        change(connection, each, state=State.SUPERSEDED)
    entries.remove(connection, [instance])


def _take_place(connection: Connection, uid: str, source: State) -> State:
    """Return the state for a derived instance. If two jobs make the same one, the first is served."""
    if source not in (State.CURRENT, State.DUPLICATE):
        return source
    for version in resolver.versions(connection, uid):
        if version.state is State.CURRENT and version.is_held:
            return State.DUPLICATE
        if version.state is State.CURRENT:
            supersede(connection, version)
    return State.CURRENT
