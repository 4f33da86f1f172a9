"""Checking every stored file at once. It may run beside the service, and records the damage that it finds."""

import time
from collections.abc import Iterator

from workers.catalog import reading, resolver
from workers.catalog.damage import Finding
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import IS_HELD, Condition, StoredFile, StoredInstance
from workers.catalog.store import Store
from workers.database.tables import deletions, instances
from workers.sandbox.process import Sandbox
from workers.storage.base import KINDS, job_id_of

SETTLE_SECONDS = 60
"""A file is recorded within moments of being stored, so a younger one is not yet a stray."""
_BATCH = 200


def check_all(store: Store, sandbox: Sandbox | None = None) -> Iterator[Finding]:
    """Yield a finding for each file and for each stray. With a sandbox, compacted originals are rebuilt."""
    started, before = time.time(), None
    while batch := held_before(store, before, _BATCH):
        before = batch[-1].number
        for instance in batch:
            for file in instance.files:
                found = reading.condition(store, file)
                if found is Condition.INTACT and instance.compacted and file is instance.result:
                    found = rebuilt_condition(store, instance, sandbox) if sandbox else found
                if found is Condition.INTACT or _is_named(store, file.key):  # retention may have been at it
                    yield Finding.of(file.key, found)
    for listed in (each for kind in KINDS for each in store.storage.list(kind)):
        if listed.modified_at < started - SETTLE_SECONDS and not _is_named(
            store, listed.key, or_journal=True
        ):
            yield Finding(listed.key, None, Condition.STRAY)


def held_before(store: Store, number: int | None, limit: int) -> list[StoredInstance]:
    """Return the newest instances that have a file, of those with a lower number."""
    earlier = [] if number is None else [instances.c.number < number]
    with store.database.reading() as connection:
        return resolver.where(connection, IS_HELD, *earlier, limit=limit, newest_first=True)


def rebuilt_condition(store: Store, instance: StoredInstance, sandbox: Sandbox) -> Condition:
    """Rebuild a compacted instance's original, and return what that shows of its result."""
    try:
        with reading.opened_original(store, instance, sandbox, use_cache=False):
            return Condition.INTACT
    except DamagedError as error:
        return error.condition
    except GoneError:
        return Condition.MISSING


def _is_named(store: Store, key: str, *, or_journal: bool = False) -> bool:
    instance = resolver.by_id(store, job_id_of(key) or "")
    files: list[StoredFile] = instance.files if instance else []
    if any(file.key == key for file in files):
        return True
    with store.database.reading() as connection:
        return or_journal and connection.execute(deletions.select().filter_by(key=key)).first() is not None
