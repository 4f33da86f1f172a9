"""The scrubber: a thread that reads the stored files again, slowly, and records those that are damaged."""

import fcntl
import hashlib
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from workers import durable, logs
from workers.catalog import damage, originals
from workers.catalog.integrity import Condition, Finding
from workers.catalog.store import Store
from workers.database.tables import jobs
from workers.jobs import queries
from workers.jobs.records import Job
from workers.maintenance import passes
from workers.maintenance.old_jobs import DAY_SECONDS
from workers.maintenance.passes import Pass
from workers.sandbox.process import Sandbox
from workers.sandbox.stoppable import StoppedError
from workers.storage.files import MB
from workers.tasks.compactor import NICENESS

_LOCK = "scrub.lock"
_JOBS_A_STEP = 100
_STEP_SECONDS = 10
_CHUNK_BYTES = MB
_LEAST_CHARGED_BYTES = MB // 4
"""Finding a small file costs a disk about as much as reading this much."""
_RECHECKS_A_STEP = 10
_RECHECK_SECONDS = 10
_REST_FACTOR = 50
"""Rebuilding originals, and reading damaged files again, each take a fiftieth of the time at most."""


class Scrubber:
    def __init__(self, store: Store, stop: threading.Event) -> None:
        self._store, self._stop = store, stop
        self._has_begun = False
        self._rebuild_at = self._recheck_at = 0.0

    def use(self, store: Store) -> None:
        self._store = store

    def step(self) -> bool:
        """False if no pass is under way, or another process has it."""
        with (self._store.files.root / _LOCK).open("ab") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._recheck()
                progress = self._pass()
                return progress is not None and self._advance(progress)
            except (BlockingIOError, StoppedError):
                return False

    def _pass(self) -> Pass | None:
        """One also begins when the service starts, which may be after a power cut or a restore."""
        days = self._store.settings.store.scrub_days
        last, is_first = passes.latest(self._store), not self._has_begun
        self._has_begun = True
        if last and last.position is not None:
            return last
        if is_first or not last or self._store.database.now() >= last.started_at + days * DAY_SECONDS:
            return passes.start(self._store, last)
        return None

    def _advance(self, progress: Pass) -> bool:
        store, until = self._store, time.monotonic() + _STEP_SECONDS
        has_files = jobs.c.original_file.is_not(None) | jobs.c.result_file.is_not(None)
        batch = queries.jobs_where(store, jobs.c.number < progress.position, has_files, limit=_JOBS_A_STEP)
        for job in batch:
            self._check(job)
            if time.monotonic() > until:
                break
        if batch:
            passes.save(store, replace(progress, position=job.number))
            return True
        now = store.database.now()
        passes.save(store, replace(progress, position=None, finished_at=now))
        logs.info("scrub finished", seconds=round(now - progress.started_at), damaged=damage.count(store))
        return False

    def _check(self, job: Job) -> None:
        for name in _checksums(job):
            found = self._condition(job, name)
            if found is Condition.INTACT and job.is_compacted and time.monotonic() >= self._rebuild_at:
                found = self._rebuilt(job) or found
            if found is not Condition.INTACT and self._is_still_named(job, name):
                damage.record(self._store, Finding(name, job.id, found))

    def _recheck(self) -> None:
        """So that a file that has been repaired, replaced or deleted is soon no longer reported."""
        if (started := time.monotonic()) < self._recheck_at:
            return
        is_any_mended = False
        for finding in damage.oldest(self._store, _RECHECKS_A_STEP):
            job = queries.job(self._store, finding.job_id or "")
            found = self._condition_again(job, finding) if job else Condition.INTACT
            if found is Condition.INTACT:
                damage.forget(self._store, finding)
                is_any_mended = True
            else:
                damage.record(self._store, replace(finding, condition=found))
        if not is_any_mended:
            self._recheck_at = started + max(_RECHECK_SECONDS, _REST_FACTOR * (time.monotonic() - started))

    def _condition_again(self, job: Job, finding: Finding) -> Condition:
        """A file that the job no longer names counts as intact."""
        if finding.file not in _checksums(job):
            return Condition.INTACT
        found = self._condition(job, finding.file)
        if found is Condition.INTACT and job.is_compacted and finding.condition is Condition.UNRESTORABLE:
            return self._rebuilt(job) or finding.condition
        return found

    def _condition(self, job: Job, name: str) -> Condition:
        try:
            is_intact = self._sha256(self._store.files.path(name)) == _checksums(job)[name]
        except OSError as error:
            return Condition.MISSING if isinstance(error, FileNotFoundError) else Condition.UNREADABLE
        return Condition.INTACT if is_intact else Condition.CHANGED

    def _is_still_named(self, job: Job, name: str) -> bool:
        now = queries.job(self._store, job.id)
        return now is not None and name in _checksums(now)

    def _rebuilt(self, job: Job) -> Condition | None:
        """None if scratch cannot take the original just now."""
        started, found = time.monotonic(), None
        if self._store.files.has_room_to_work(job.input_bytes):
            with suppress(OSError), Sandbox("workers.pipeline.restore", niceness=NICENESS) as sandbox:
                found = originals.rebuilt_condition(self._store, job, sandbox)
        self._rebuild_at = started + _REST_FACTOR * (time.monotonic() - started)
        return found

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


def _checksums(job: Job) -> dict[str, str | None]:
    files = {job.original_file: job.original_sha256, job.result_file: job.result_sha256}
    return {name: sha256 for name, sha256 in files.items() if name}
