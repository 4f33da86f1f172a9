"""Filling a new catalog from the stored files, and settling which version of each UID is served."""

import calendar
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path

from sqlalchemy import Connection, Integer, cast, func, insert, literal, select

from workers.catalog import changes, reading, resolver, versions
from workers.catalog.index import entries
from workers.catalog.index.entries import Attributes, Parents
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import Channel, Flag, State, StoredInstance
from workers.catalog.store import Store
from workers.database import tables
from workers.database.connection import Database, storable
from workers.dicom import references
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.jobs.records import WITH_INSTANCES, JobState
from workers.machine import usable_cores
from workers.maintenance.recovery import headers, instances
from workers.maintenance.recovery.headers import Header
from workers.maintenance.recovery.listing import Listing, Problem
from workers.pipeline.models.report import Fidelity
from workers.sandbox.process import Pool, Sandbox, SandboxError
from workers.settings.store import StoreSettings
from workers.storage.base import Listed, Storage
from workers.storage.disk import Disk

_BATCH = 200
_HOUR_SECONDS = 3600
_UNREADABLE = (DamagedError, GoneError, DicomError, SandboxError)
_Jobs = Sequence[tuple[str, list[Listed]]]


@dataclass(frozen=True)
class Watcher:
    on_problem: Callable[[Problem], None] = lambda _: None
    on_progress: Callable[[int, int], None] = lambda _done, _total: None
    """It is told how many jobs have been read, and of how many."""


def build(settings: StoreSettings, storage: Storage, folder: Path, watcher: Watcher) -> Store:
    """Return a store of `storage`'s files, which are only read, with a new SQLite database in `folder`."""
    own = settings.model_copy(update={"data": folder, "database_url": None})
    store = Store(settings, Disk(own), storage, Database(own))
    with closing(Pool(usable_cores(), preload=headers)) as pool:
        pool.start()
        store.database.upgrade()
        with closing(Listing(folder / "listing.db", storage, watcher.on_problem)) as listing:
            notes = _add_all(store, pool, listing, watcher)
            for uid in _uids_with_versions(store):
                _settle(store, Sandbox(pool), uid)
            with store.database.writing(synced=False) as connection:
                for note in notes:
                    _obey(store, connection, listing, note)
                _add_totals(connection)
    return store


def _add_all(store: Store, pool: Pool, listing: Listing, watcher: Watcher) -> list[str]:
    """Return the ids of the rejection notes."""
    notes, done = [], 0
    for batch, read in _read_ahead(store, pool, listing.jobs()):
        with store.database.writing(synced=False) as connection:
            for job_id, listed in batch:
                found = [read[each.key] for each in sorted(listed, key=lambda each: each.modified_at)]
                if files := instances.choose(store, Sandbox(pool), found, watcher.on_problem):
                    came_at = min(map(_stored_at, listed))
                    instances.add(store, connection, job_id, came_at, files, listing.history(job_id))
                    notes += [job_id] * bool(files.content.rejected)
        watcher.on_progress(done := done + len(batch), listing.count)
    return notes


def _stored_at(listed: Listed) -> float:
    """A copy of the folder may have later times than the files had. A key still tells the hour."""
    return min(listed.modified_at, _end_of_hour(*listed.key.split("/")[1:3]))


@lru_cache
def _end_of_hour(day: str, hour: str) -> float:
    with suppress(ValueError):
        return calendar.timegm(time.strptime(f"{day} {hour}", "%Y-%m-%d %H")) + _HOUR_SECONDS
    return math.inf


def _read_ahead(
    store: Store, pool: Pool, jobs: Iterator[tuple[str, list[Listed]]]
) -> Iterator[tuple[_Jobs, dict[str, Header]]]:
    """Yield batches of jobs in their order, with their files' headers. Every core reads one meanwhile."""
    batches = iter(lambda: list(islice(jobs, _BATCH)), [])
    started = (
        (batch, pool.submit(_read, store, [each.key for _, listed in batch for each in listed]))
        for batch in batches
    )
    waiting = deque(islice(started, usable_cores()))
    while waiting:
        waiting.extend(islice(started, 1))
        batch, future = waiting.popleft()
        yield batch, {each.key: each for each in future.result()}


def _read(sandbox: Sandbox, store: Store, keys: Sequence[str]) -> list[Header]:
    try:
        files = [(key, store.storage.read(key).path) for key in keys]
        return sandbox.call(headers.read_all, files, store.disk.scratch, store.settings.store.index_patients)
    except (SandboxError, OSError) as error:
        if len(keys) == 1:
            return [Header(keys[0], problem=str(error))]
    return [header for key in keys for header in _read(sandbox, store, [key])]


def _uids_with_versions(store: Store) -> Iterator[str]:
    uid, after = tables.instances.c.sop_instance_uid, ""
    query = select(uid).group_by(uid).having(func.count() > 1).order_by(uid).limit(_BATCH)
    while True:
        with store.database.reading() as connection:
            if not (found := connection.scalars(query.where(uid > after)).all()):
                return
        yield from found
        after = found[-1]


def _settle(store: Store, sandbox: Sandbox, uid: str) -> None:
    """Let one version answer: the last whose state was recorded, or else the first that came."""
    with store.database.reading() as connection:
        known = resolver.versions(connection, uid)
    earlier = {each.original_sha256 for each in known if each.state is State.SUPERSEDED}
    answering = [each for each in known if each.state.answers]
    if not answering:
        return
    # A resend of a superseded version is stored before it is compared, so a kill may have left it.
    first, *rivals = sorted(
        answering, key=lambda each: (-(each.state_at or 0), each.original_sha256 in earlier)
    )
    if len({each.study_instance_uid for each in known}) > 1:  # deleting tells them apart by their pixels
        for each in known:
            with suppress(*_UNREADABLE):
                reading.fingerprint(store, each, sandbox)
    is_same = [_is_same(store, sandbox, first, each) for each in rivals]
    with store.database.writing(synced=False) as connection:
        for rival, same in zip(rivals, is_same, strict=True):
            versions.set_state(store, connection, [rival], State.DUPLICATE if same else State.CONFLICT)
            changes.change(connection, rival, flag=None if same else Flag.UID_CONFLICT)
        for each in (each for each in known if each.state is State.CONFLICT):
            changes.change(connection, each, flag=Flag.UID_CONFLICT)
        if derived := first.derived:
            state = versions.state_for_derived(
                store, connection, derived.sop_instance_uid, first.state, derived.number
            )
            changes.change(connection, derived, state=state)
        if earlier and first.state is State.CURRENT and not first.derived_from:
            _index_as_correction(store, connection, first)


def _is_same(store: Store, sandbox: Sandbox, first: StoredInstance, other: StoredInstance) -> bool:
    with suppress(*_UNREADABLE):
        return first.original_sha256 == other.original_sha256 or (
            reading.fingerprint(store, first, sandbox) == reading.fingerprint(store, other, sandbox)
        )
    return False


def _index_as_correction(store: Store, connection: Connection, instance: StoredInstance) -> None:
    """Its attributes replace those of its study and series, as they did when it came."""
    path = store.storage.read(reading.best_file(resolver.shown(instance, Fidelity.LOSSLESS)).key).path
    with suppress(DicomError), Instance(path, scratch=store.disk.scratch) as file:
        attributes = Attributes(file, with_patient=store.settings.store.index_patients)
        entries.add(store, connection, instance, attributes, parents=Parents.CORRECT)


def _obey(store: Store, connection: Connection, listing: Listing, note_id: str) -> None:
    """Apply a rejection note again, except to the instances that were made current after it came."""
    (note,) = resolver.where(connection, tables.instances.c.id == note_id)
    if {note.state, listing.history(note_id).undeleted} & {State.TRIAL, State.CONFLICT, State.DUPLICATE}:
        return
    with Instance(store.storage.read(reading.best_file(note).key).path, scratch=store.disk.scratch) as file:
        named = set(map(storable, references.rejected_uids(file)))
    found = resolver.where(connection, resolver.has_uid(named))
    undone = [each for each in found if listing.history(each.id).made_current_at > note.received_at]
    if uids := named - versions.uids_of(undone):
        versions.reject(store, connection, note, uids)


def _add_totals(connection: Connection) -> None:
    job, instance = tables.jobs.c, tables.instances.c
    hour = cast(job.finished_at, Integer) // _HOUR_SECONDS * _HOUR_SECONDS
    keys = {"hour": hour, "modality": instance.modality, "profile": job.profile, "outcome": job.outcome}
    sums = {
        "jobs": func.count(),
        "input_bytes": func.sum(instance.input_bytes),
        "output_bytes": func.sum(job.output_bytes),
        "fallbacks": literal(0),
        "seconds": literal(0),
    }
    counted = select(*keys.values(), *sums.values()).select_from(WITH_INSTANCES).group_by(*keys.values())
    counted = counted.where(job.state == JobState.DONE, instance.door != Channel.TRIAL)
    connection.execute(insert(tables.totals).from_select([*keys, *sums], counted))
