"""The compress task: jobs' ids in, their results in the store out."""

import errno
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

from workers import machine
from workers.catalog import reading
from workers.catalog.reading import DamagedError
from workers.catalog.records import Condition
from workers.catalog.store import Store
from workers.dicom.errors import DicomError
from workers.jobs import leases
from workers.jobs.records import Job
from workers.maintenance.compaction import attempt
from workers.pipeline import profiles
from workers.pipeline.models.options import OptionError
from workers.pipeline.models.report import Fidelity, Outcome, Report
from workers.sandbox import isolated, remote
from workers.sandbox.process import Sandbox, SandboxError, StoppedError
from workers.tasks.publisher import Publisher
from workers.tasks.recorder import Coded, OutputFolder, Recorder, wait_for_disk

NICENESS = 10
"""Codecs run at a lower priority than the listener and the API, for which a scanner is waiting."""
_FRESH_SECONDS = 30


class Compressor:
    """Compresses one instance at a time, and claims and records a batch of small ones together."""

    def __init__(self, store: Store, publisher: Publisher, name: str) -> None:
        self._store, self._name, self._recorder = store, name, Recorder(publisher)
        self._sandbox = Sandbox(preload=remote.pipeline.in_worker, niceness=NICENESS)
        self._busy, self._changing = threading.Lock(), threading.Lock()
        self._closed = False
        self.job: Job | None = None
        self._batch: Sequence[Job] = ()
        self._sandbox.start()

    def use(self, store: Store) -> None:
        """Between jobs."""
        self._store = store

    def run(self, *job_ids: str) -> None:
        """It returns while the last results are still being recorded.

        A job that was tried before is claimed alone, so that a worker's death is blamed on the right one.
        """
        with self._busy:
            together = self._run(job_ids, only_untried=True) if len(job_ids) > 1 else ()
            for job_id in (each for each in job_ids if each not in together):
                self._run([job_id])

    def keep_lease(self) -> None:
        """Renew the leases in hand. If the current job has been cancelled, stop working on it."""
        self._recorder.keep_lease()
        batch, job = self._batch, self.job
        held = leases.renew(self._store, batch) if batch else ()
        if job and job in batch and job.number not in held:
            with self._changing:
                if self.job is job:
                    self._sandbox.stop()

    def close(self, seconds: float) -> None:
        """Give the current job back, and let the one before it be recorded."""
        deadline = time.monotonic() + seconds
        with self._changing:
            self._closed = True
            self._sandbox.stop()
        self._busy.acquire(timeout=seconds)
        self._recorder.wait(max(0, deadline - time.monotonic()))

    def _deaths(self) -> int:
        """The kernel counts a kill at once, whereas a large process takes a while to be gone."""
        return self._sandbox.failures + machine.out_of_memory_kills()

    def _run(self, job_ids: Sequence[str], *, only_untried: bool = False) -> set[str]:
        """Return the ids of the jobs that it could claim."""
        batch = (
            [] if self._closed else leases.claim(self._store, job_ids, self._name, only_untried=only_untried)
        )
        self._batch, deaths, coded = batch, self._deaths() if batch else 0, []
        try:
            for job in batch:
                with self._changing:
                    self.job, self._sandbox.stopped = job, self._closed
                try:
                    coded += self._work(job)
                except StoppedError:
                    # systemd's default is to stop the whole service when a process of it runs out of memory.
                    leases.put_back(self._store, job, counts=self._deaths() > deaths)
                    deaths = self._deaths()
        finally:
            with self._changing:
                self.job = None
            self._recorder.start(self._store, coded)
            self._batch = ()
        return {job.id for job in batch}

    def _work(self, job: Job) -> list[Coded]:
        """Return nothing if the job has to wait for the disk."""
        try:
            return [Coded(job, *self._compress(job))]
        except OSError as error:
            wait_for_disk(self._store, job, error)
            return []
        except (DicomError, OptionError) as error:
            return [Coded(job, _failed(job, str(error)))]
        except SandboxError as error:
            return [Coded(job, _kept_unchanged(job, str(error)))]

    def _compress(self, job: Job) -> tuple[Report, OutputFolder | None]:
        disk = self._store.disk
        try:
            original = _original(self._store, job)
        except DamagedError as error:
            if error.condition is Condition.UNREADABLE:
                raise OSError(errno.EIO, "the stored original is unreadable") from error
            return _failed(job, f"its stored original is {error.condition}; send the instance again"), None
        if job.attempts > self._store.settings.workers.max_attempts:
            reason = f"its worker died each of the {job.attempts - 1} times that it was tried"
            return _kept_unchanged(job, reason), None
        if not disk.has_room_to_work(job.instance.input_bytes):
            raise OSError(errno.ENOSPC, "too little room")
        compacts = self._store.settings.store.compact
        recipe = profiles.recipe(job.base_profile, job.options, job.profile)
        recipe = replace(recipe, created_at=job.created_at, restorable=compacts, fingerprinted=True)
        output = OutputFolder(Path(mkdtemp(dir=disk.scratch)))
        try:
            report = isolated.compress(self._sandbox, original, output.result, recipe, output.mask)
        except BaseException:
            output.remove()
            raise
        if compacts and _would_be_second_copy(job, report):
            report = attempt.as_only_copy(job, report)
        return report, output


def _original(store: Store, job: Job) -> Path:
    """One that came moments ago, and was not written since, is still in memory and is not hashed again."""
    if file := job.instance.original:
        with suppress(OSError):
            local = store.storage.read(file.key)
            if time.time() - _FRESH_SECONDS < local.modified_at <= job.created_at and local.size == file.size:
                return local.path
    return reading.exact(store, job.instance).path


def _would_be_second_copy(job: Job, report: Report) -> bool:
    """An `archive` result is made to be stored, whereas another profile's may be made to be sent."""
    is_for_storing = job.base_profile == profiles.ARCHIVE and attempt.is_free_to_change(job)
    is_exact = report.outcome is Outcome.COMPRESSED and report.fidelity is Fidelity.LOSSLESS
    return is_for_storing and is_exact and not attempt.may_replace_original(job, report)


def _failed(job: Job, reason: str) -> Report:
    return Report(
        profile=job.profile, outcome=Outcome.FAILED, input_bytes=job.instance.input_bytes, reason=reason
    )


def _kept_unchanged(job: Job, reason: str) -> Report:
    return Report(
        profile=job.profile,
        outcome=Outcome.KEPT,
        fidelity=Fidelity.LOSSLESS,
        transfer_syntax=job.instance.original_transfer_syntax,
        result_sop_instance_uid=job.instance.sop_instance_uid,
        input_bytes=job.instance.input_bytes,
        output_bytes=job.instance.input_bytes,
        ratio=1,
        reason=f"{reason}, so the instance is forwarded unchanged",
        fell_back=True,
        crashed=True,
    )
