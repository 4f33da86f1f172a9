"""Adding instances, and changing their files. Each function is one part of its caller's transaction.

On PostgreSQL, whoever changes an instance's files holds its job's row, and whoever changes a state holds
`versions.lock_uids`. They are taken in that order.
"""

from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import Connection, bindparam, delete, insert, update

from workers.catalog import deletions, resolver, versions
from workers.catalog.index import entries
from workers.catalog.records import FileRole, State, StoredFile, StoredInstance
from workers.catalog.store import Store
from workers.database.connection import now
from workers.database.tables import files, instances
from workers.pipeline.models.report import Fidelity, Fingerprint

_ADD_INSTANCE, _ADD_FILE = insert(instances).returning(instances.c.number), insert(files)
_CHANGE = update(instances).where(instances.c.number == bindparam("instance"))
_INHERITED = (
    *("sop_class_uid", "series_instance_uid", "study_instance_uid", "accession_number", "study_description"),
    *("modality", "frames", "door", "sender", "received_at"),
)


def add_received(connection: Connection, values: Mapping[str, Any], key: str) -> StoredInstance:
    """Record an instance that has come, with its original's file. The caller indexes it if it is current."""
    fresh: dict[str, Any] = {"derived_from": None, "fidelity": Fidelity.LOSSLESS, "compacted": False}
    is_recorded = values["state"] is State.CURRENT  # by having no record
    fresh |= {"unrecorded": not is_recorded, "state_at": None if is_recorded else now(connection)}
    row = {**values, **fresh, "pixels_digest": None, "attributes_digest": None}
    number = connection.execute(_ADD_INSTANCE, row).scalar_one()
    described = (row[name] for name in ("input_bytes", "original_sha256", "original_transfer_syntax"))
    add_files(connection, [original := StoredFile(number, FileRole.ORIGINAL, key, *described)])
    return StoredInstance(number, **row, original=original)


def add_derived(
    store: Store,
    connection: Connection,
    source: StoredInstance,
    uid: str,
    fidelity: Fidelity,
    file: StoredFile,
) -> int:
    """Record a result with changed pixels as an instance of its own. Return its number."""
    versions.lock_uids(connection, (source.sop_instance_uid, uid))
    (source,) = resolver.where(connection, instances.c.number == source.number)
    values = {name: getattr(source, name) for name in _INHERITED} | {
        "state": versions.state_for_derived(store, connection, uid, source.state),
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
    """Drop every file of these instances. A duplicate that still has a file takes over each one's UID."""
    uids = versions.uids_of(emptied)
    versions.lock_uids(connection, uids)
    drop_files(store, connection, [file for instance in emptied for file in instance.files])
    numbers = [instance.number for instance in emptied]
    connection.execute(update(instances).where(instances.c.number.in_(numbers)).values(compacted=False))
    entries.remove(connection, emptied)
    versions.hand_over(store, connection, uids)
