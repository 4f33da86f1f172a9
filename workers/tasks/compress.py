"""The compress task: a job's id in, its result in the store out."""

import errno
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from workers import durable, logs, machine
from workers.dicom.errors import DicomError
from workers.jobs import integrity, leases
from workers.jobs.compaction import attempt
from workers.jobs.integrity import Condition
from workers.jobs.leases import ResultFiles
from workers.jobs.records import Job
from workers.jobs.store import Store
from workers.pipeline import isolated, profiles
from workers.pipeline.options import OptionError
from workers.pipeline.report import Fidelity, Outcome, Report
from workers.pipeline.sandbox import SandboxError
from workers.pipeline.stoppable import StoppableSandbox, StoppedError
from workers.tasks.bell import Bell

NICENESS = 5
"""Codecs give way to the doors, where a scanner is waiting."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_WAIT_FOR_ROOM_SECONDS = 10
_WAIT_FOR_DISK_SECONDS = 5


class Compressor:
    """Works on one job at a time."""

    def __init__(self, store: Store, bell: Bell, name: str) -> None:
        self._store, self._bell, self._name = store, bell, name
        self._sandbox = StoppableSandbox(niceness=NICENESS)
        self._busy, self._changing = threading.Lock(), threading.Lock()
        self._closed = False
        self.job: Job | None = None
        self._sandbox.start()

    def use(self, store: Store) -> None:
        """Between jobs."""
        self._store = store

    def run(self, job_id: str) -> None:
        with self._busy:
            job = None if self._closed else leases.claim(self._store, job_id, self._name)
            if job is None:
                return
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
        job = self.job
        if job is not None and not leases.renew(self._store, job):
            with self._changing:
                if self.job is job:
                    self._sandbox.stop()

    def close(self, seconds: float) -> None:
        """Give the current job back."""
        with self._changing:
            self._closed = True
            self._sandbox.stop()
        self._busy.acquire(timeout=seconds)

    def _deaths(self) -> int:
        """The kernel counts a kill at once, whereas a large process takes a while to be gone."""
        return self._sandbox.failures + machine.out_of_memory_kills()

    def _work(self, job: Job) -> None:
        store = self._store
        try:
            report, files = self._compress(job)
        except OSError as error:
            self._wait_for_disk(job, error)
            return
        except (DicomError, OptionError) as error:
            report, files = _failed(job, str(error))
        except SandboxError as error:
            report, files = _as_it_came(job, str(error))
        if not leases.finish(store, job, report, files):
            store.files.delete(*{files.result_file, files.mask_file} - {job.original_file})
            return
        if store.settings.destinations:
            self._bell.deliver()
        log = logs.warning if report.outcome is Outcome.FAILED or report.crashed else logs.info
        figures = {"profile": report.profile, "ratio": report.ratio, "seconds": report.seconds}
        log(f"job {report.outcome}", job=job.id, **figures, reason=report.reason)

    def _wait_for_disk(self, job: Job, error: OSError) -> None:
        """A disk's trouble is no fault of the instance's, and may pass, so the job never fails by it."""
        if error.errno in _NO_ROOM:
            logs.warning("job waits for room on the disk", job=job.id)
            leases.put_back(self._store, job, "waiting for room on the disk", _WAIT_FOR_ROOM_SECONDS)
            return
        logs.warning("job waits for the disk", job=job.id, cause=error.strerror)
        reason = f"waiting, since a file could not be read or written: {error.strerror}"
        leases.put_back(self._store, job, reason, _WAIT_FOR_DISK_SECONDS)
        with suppress(OSError):
            self._store.files.make_scratch()

    def _compress(self, job: Job) -> tuple[Report, ResultFiles]:
        files, original = self._store.files, job.original_file or ""
        found = integrity.original_condition(self._store, job)
        if found is Condition.UNREADABLE:
            raise OSError(errno.EIO, "the stored original is unreadable")
        if found is not Condition.INTACT:
            return _failed(job, f"its stored original is {found}; send the instance again")
        if job.attempts > self._store.settings.workers.max_attempts:
            return _as_it_came(job, f"its worker died each of the {job.attempts - 1} times that it was tried")
        if not files.has_room_to_work(job.input_bytes):
            raise OSError(errno.ENOSPC, "too little room")
        compacts = self._store.settings.store.compact
        recipe = profiles.recipe(job.base_profile, job.options, job.profile)
        recipe = replace(recipe, created_at=job.created_at, restorable=compacts)
        with TemporaryDirectory(dir=files.scratch) as folder:
            output, mask = Path(folder, "result.dcm"), Path(folder, "mask.png")
            report = isolated.compress(self._sandbox, files.path(original), output, recipe, mask)
            if compacts and _would_be_second_copy(job, report):
                report = attempt.as_only_copy(job, report)
            # The lease is in the name, so that a worker that was taken for dead overwrites nothing.
            stem = f"{job.id}-{(job.lease or '')[:8]}"
            mask_file = files.keep(mask, "masks", f"{stem}.png") if mask.exists() else None
            if report.outcome is Outcome.KEPT:
                return report, ResultFiles(original, job.original_sha256, mask_file)
            sha256 = durable.sha256_of(output)
            return report, ResultFiles(files.keep(output, "results", f"{stem}.dcm"), sha256, mask_file)


def _would_be_second_copy(job: Job, report: Report) -> bool:
    """An `archive` result is made to be stored, whereas another profile's may be made to be sent."""
    is_for_storing = job.base_profile == profiles.ARCHIVE and attempt.is_free_to_change(job)
    is_exact = report.fidelity is Fidelity.LOSSLESS
    return is_for_storing and is_exact and report.quality.original_restorable is False


def _failed(job: Job, reason: str) -> tuple[Report, ResultFiles]:
    report = Report(profile=job.profile, outcome=Outcome.FAILED, input_bytes=job.input_bytes, reason=reason)
    return report, ResultFiles()


def _as_it_came(job: Job, reason: str) -> tuple[Report, ResultFiles]:
    report = Report(
        profile=job.profile,
        outcome=Outcome.KEPT,
        fidelity=Fidelity.LOSSLESS,
        transfer_syntax=job.original_transfer_syntax,
        result_sop_instance_uid=job.sop_instance_uid,
        input_bytes=job.input_bytes,
        output_bytes=job.input_bytes,
        ratio=1,
        reason=f"{reason}, so it is passed on as it came",
        fell_back=True,
        crashed=True,
    )
    return report, ResultFiles(job.original_file, job.original_sha256)
