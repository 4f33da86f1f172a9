"""The compactor: a thread in each compressing worker. Its codec has a lower priority than new jobs."""

import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from workers import logs, machine
from workers.catalog import deletions
from workers.catalog.store import Store
from workers.dicom.errors import DicomError
from workers.jobs import queries
from workers.jobs.records import Compaction, Job
from workers.jobs.replacements import OvertakenError
from workers.maintenance.compaction import attempt, claims
from workers.maintenance.compaction.attempt import Attempt, CompactionError, Ending
from workers.maintenance.compaction.claims import Claim
from workers.maintenance.scrub import NICENESS
from workers.pipeline.models.options import OptionError
from workers.sandbox.process import Sandbox, SandboxError, StoppedError

_IDLE_SECONDS = 60
_MOST_INTERRUPTIONS = 50
_RETRY_SECONDS = 5
_WAIT_FOR_DISK_SECONDS = 30


class Compactor:
    """Works on one job at a time. Its codec's process exists only while there is work."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self._sandbox = Sandbox(niceness=NICENESS)
        self._busy = threading.Lock()
        self._claim: Claim | None = None
        self._used_at = self._resting_until = 0.0

    def use(self, store: Store) -> None:
        """Between jobs."""
        self._store = store

    def run_next(self) -> bool:
        """False if there was nothing to do."""
        with self._busy:
            if self._sandbox.stopped or time.monotonic() < self._resting_until:
                return False
            claim = self._claim = claims.take(self._store, self._name)
            if claim is None:
                if time.monotonic() - self._used_at > _IDLE_SECONDS:
                    self._sandbox.close()
                return False
            try:
                self._work(claim)
            finally:
                self._claim, self._used_at = None, time.monotonic()
            return True

    def keep_lease(self) -> None:
        if claim := self._claim:
            claims.renew(self._store, claim)

    def close(self, seconds: float) -> None:
        """Give the current job back."""
        self._sandbox.stop()
        self._busy.acquire(timeout=seconds)

    def _work(self, claim: Claim) -> None:
        store, kills = self._store, machine.out_of_memory_kills()
        try:
            job = queries.job(store, claim.job_id)
            if job and job.to_compact and store.settings.store.compact:
                self._compact(claim, job)
            else:
                self._give_up(claim)
        except OvertakenError:  # if it is still to be compacted, it is claimed anew
            self._give_up(claim)
        except StoppedError:
            claims.put_off(store, claim, counts=machine.out_of_memory_kills() > kills)
        except OSError as error:
            self._wait_for_disk(claim, error)
        except CompactionError as error:
            logs.warning("compaction postponed", job=claim.job_id, cause=str(error))
            claims.put_off(store, claim, str(error), _RETRY_SECONDS, counts=True)

    def _give_up(self, claim: Claim) -> None:
        with self._store.database.writing() as connection:
            claims.end(connection, claim)
        deletions.purge(self._store)

    def _wait_for_disk(self, claim: Claim, error: OSError) -> None:
        """The next job may be smaller, but most would meet the same trouble, so the pace drops."""
        cause = f"a file could not be read or written: {error.strerror}"
        logs.warning("compaction postponed", job=claim.job_id, cause=cause)
        claims.put_off(self._store, claim, cause, _WAIT_FOR_DISK_SECONDS)
        self._resting_until = time.monotonic() + _RETRY_SECONDS

    def _compact(self, claim: Claim, job: Job) -> None:
        ending = self._attempt(claim, job)
        attempt.record(self._store, claim, job, ending)
        if ending.state is Compaction.COMPACTED:
            logs.info("original compacted", job=job.id, new_result=ending.result is not None)
        else:
            log = logs.warning if ending.state is Compaction.FAILED else logs.info
            log(f"compaction {ending.state}", job=job.id, cause=ending.reason)

    def _attempt(self, claim: Claim, job: Job) -> Ending:
        most = self._store.settings.workers.max_attempts
        if claim.failures >= most or claim.interruptions >= _MOST_INTERRUPTIONS:
            return Ending(Compaction.FAILED, "its worker kept dying, perhaps for lack of memory")
        try:
            with TemporaryDirectory(dir=self._store.disk.scratch) as folder:
                return Attempt(self._store, claim, job, self._sandbox, Path(folder)).run()
        except (CompactionError, SandboxError, DicomError, OptionError) as error:
            if claim.failures + 1 < most:
                raise CompactionError(str(error)) from error
            return Ending(Compaction.FAILED, str(error))
