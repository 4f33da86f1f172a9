"""The compress task: a job's id in, its result in the store out."""

import errno
import threading
import time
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
from workers.tasks.recorder import OutputFolder, Recorder, wait_for_disk

NICENESS = 10
"""Codecs run at a lower priority than the listener and the API, for which a scanner is waiting."""
_FRESH_SECONDS = 30


class Compressor:
    """Compresses one instance at a time."""

    def __init__(self, store: Store, publisher: Publisher, name: str) -> None:
        self._store, self._name, self._recorder = store, name, Recorder(publisher)
        self._sandbox = Sandbox(preload=remote.pipeline.in_worker, niceness=NICENESS)
        self._busy, self._changing = threading.Lock(), threading.Lock()
        self._closed = False
        self.job: Job | None = None
        self._sandbox.start()

    def use(self, store: Store) -> None:
        """Between jobs."""
        self._store = store

    def run(self, job_id: str) -> None:
        """It returns while the result is still being recorded."""
        with self._busy:
            if self._closed or not (claimed := leases.claim(self._store, [job_id], self._name)):
                return
            (job,) = claimed
            with self._changing:
                self.job, self._sandbox.stopped = job, self._closed
            deaths = self._deaths()
            try:
                self._work(job)
            except StoppedError:
                # systemd's default is to stop the whole service when a process of it runs out of memory.
                leases.put_back(self._store, job, counts=self._deaths() > deaths)
            finally:
                with self._changing:
                    self.job = None

    def keep_lease(self) -> None:
        """Renew the current job's lease; if the job has been cancelled, stop working on it."""
        self._recorder.keep_lease()
        job = self.job
        if job is not None and not leases.renew(self._store, [job]):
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

    def _work(self, job: Job) -> None:
        try:
            report, output = self._compress(job)
        except OSError as error:
            wait_for_disk(self._store, job, error)
            return
        except (DicomError, OptionError) as error:
            report, output = _failed(job, str(error)), None
        except SandboxError as error:
            report, output = _kept_unchanged(job, str(error)), None
        self._recorder.start(self._store, job, report, output)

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
