"""The scrub: it reads every stored file again, slowly, and has those that are damaged repaired.

A pass goes from the newest instance to the oldest, and outlasts a restart.
"""

import fcntl
import hashlib
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from sqlalchemy import func, select

from workers import durable, logs
from workers.catalog import damage, reading
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import Condition, StoredInstance
from workers.catalog.store import Store
from workers.database.tables import instances, scrub
from workers.dicom.errors import DicomError
from workers.maintenance import audit, repair
from workers.maintenance.retention import DAY_SECONDS
from workers.sandbox.process import Sandbox, SandboxError, StoppedError
from workers.storage.base import job_id_of
from workers.storage.disk import MB

NICENESS = 15
"""The codecs of compaction, repair and the scrub have a lower priority than those of new jobs."""
_LOCK = "scrub.lock"
_INSTANCES_A_STEP = 100
_STEP_SECONDS = 10
_CHUNK_BYTES = MB
_LEAST_CHARGED_BYTES = MB // 4
"""Finding a small file costs a disk about as much as reading this much."""
_REPAIRS_A_STEP = 100
_RECHECK_SECONDS = 10
_REST_FACTOR = 50
"""Decoding, and trying failed repairs again, each take a fiftieth of the time at most."""


@dataclass(frozen=True)
class Pass:
    started_at: float
    position: int | None
    """Instances with a lower number are still to be read. None once the pass is finished."""
    finished_at: float | None
    """Of the last pass that finished, which may be an earlier one."""


def latest(store: Store) -> Pass | None:
    with store.database.reading() as connection:
        row = connection.execute(select(scrub)).first()
    return Pass(row.started_at, row.position, row.finished_at) if row else None


def save(store: Store, progress: Pass) -> Pass:
    add = store.database.upsert(scrub).values(id=1, **asdict(progress))
    with store.database.writing() as connection:
        connection.execute(add.on_conflict_do_update(index_elements=["id"], set_=asdict(progress)))
    return progress


class Scrubber:
    """`step` and `repair` may each have a thread."""

    def __init__(self, store: Store, stop: threading.Event) -> None:
        self._store, self._stop = store, stop
        self._has_begun = False
        self._decode_at = self._recheck_at = 0.0

    def use(self, store: Store) -> None:
        self._store = store

    def step(self) -> bool:
        """Read some more files. Return False if no pass is under way, or another process has it."""
        with (self._store.disk.root / _LOCK).open("ab") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                progress = self._pass()
                return progress is not None and self._advance(progress)
            except (BlockingIOError, StoppedError):
                return False

    def repair(self) -> None:
        """Repair what has just been found damaged, and now and then try the rest again."""
        store, started = self._store, time.monotonic()
        is_due, is_any_mended = started >= self._recheck_at, False
        with Sandbox(niceness=NICENESS) as sandbox:
            while not self._stop.is_set():
                files = [
                    each for each in damage.listed(store, _REPAIRS_A_STEP) if is_due or not each.rechecked_at
                ]
                job_ids = dict.fromkeys(job_id_of(file.key) or "" for file in files)
                mended = [repair.mend(store, each, sandbox) for each in job_ids if not self._stop.is_set()]
                if is_due and not any(mended) and not is_any_mended:
                    self._recheck_at = started + max(
                        _RECHECK_SECONDS, _REST_FACTOR * (time.monotonic() - started)
                    )
                if not (is_any_mended := any(mended)):
                    return

    def _pass(self) -> Pass | None:
        """One also begins when the service starts, which may be after a power cut or a restore."""
        store, last, is_first = self._store, latest(self._store), not self._has_begun
        self._has_begun = True
        if last and last.position is not None:
            return last
        if (
            last
            and not is_first
            and store.database.now() < last.started_at + store.settings.store.scrub_days * DAY_SECONDS
        ):
            return None
        with store.database.reading() as connection:
            newest = connection.scalar(select(func.max(instances.c.number))) or 0
        return save(store, Pass(store.database.now(), newest + 1, last.finished_at if last else None))

    def _advance(self, progress: Pass) -> bool:
        store, until = self._store, time.monotonic() + _STEP_SECONDS
        batch = audit.held_before(store, progress.position, _INSTANCES_A_STEP)
        for instance in batch:
            self._check(instance)
            if time.monotonic() > until:
                break
        if batch:
            save(store, replace(progress, position=instance.number))
            return True
        now = store.database.now()
        save(store, replace(progress, position=None, finished_at=now))
        logs.info("scrub finished", seconds=round(now - progress.started_at), damaged=damage.count(store))
        return False

    def _check(self, instance: StoredInstance) -> None:
        found = {reading.condition(self._store, file, self._sha256) for file in instance.files}
        lacks_fingerprint = instance.fingerprint is None and instance.result and not instance.flag
        if found == {Condition.INTACT} and (instance.compacted or lacks_fingerprint):
            self._decode(instance)

    def _decode(self, instance: StoredInstance) -> None:
        """Rebuild a sample of the originals. One that an earlier release stored gets its fingerprint so."""
        store, started = self._store, time.monotonic()
        if started < self._decode_at or not store.disk.has_room_to_work(instance.input_bytes):
            return
        with (
            suppress(OSError, DamagedError, GoneError, DicomError, SandboxError),
            Sandbox(niceness=NICENESS) as sandbox,
        ):
            if instance.fingerprint is None:
                reading.fingerprint(store, instance, sandbox)
            else:
                audit.rebuilt_condition(store, instance, sandbox)
        self._decode_at = started + _REST_FACTOR * (time.monotonic() - started)

    def _sha256(self, path: Path) -> str:
        """Of what the disk holds, read at no more than the set rate, and not left to fill the cache."""
        digest, size, started = hashlib.sha256(), 0, time.monotonic()
        self._pace(started, _LEAST_CHARGED_BYTES)
        durable.evict(path)
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                digest.update(chunk)
                size += len(chunk)
                self._pace(started, size)
        durable.evict(path)
        return digest.hexdigest()

    def _pace(self, started: float, size: int) -> None:
        seconds = size / (self._store.settings.store.scrub_mb_per_second * MB)
        if self._stop.wait(max(0, started + seconds - time.monotonic())):
            raise StoppedError
