"""Storing jobs' results and recording them, while the worker already compresses the next instances."""

import errno
import shutil
from collections.abc import Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from workers import logs
from workers.catalog import deletions
from workers.catalog.records import FileRole, StoredFile
from workers.catalog.store import Store
from workers.jobs import leases, replacements
from workers.jobs.leases import Finished
from workers.jobs.records import Job
from workers.pipeline.models.report import Outcome, Report
from workers.tasks.publisher import Publisher

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_WAIT_FOR_ROOM_SECONDS = 10
_WAIT_FOR_DISK_SECONDS = 5


@dataclass(frozen=True)
class OutputFolder:
    """Where the pipeline writes, in scratch."""

    path: Path

    @property
    def result(self) -> Path:
        return self.path / "result.dcm"

    @property
    def mask(self) -> Path:
        return self.path / "mask.png"

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


@dataclass(frozen=True)
class Coded:
    job: Job
    report: Report
    output: OutputFolder | None = None


class Recorder:
    """One batch at a time, in a thread of its own, since most of that time is spent waiting for the disk."""

    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._thread = futures.ThreadPoolExecutor(1, "recorder")
        self._pending: list[futures.Future[None]] = []
        self._held: tuple[Store, list[Job]] | None = None

    def start(self, store: Store, batch: Sequence[Coded]) -> None:
        """It first waits for the batch before. The output folders are removed in the end."""
        if batch:
            self.wait()
            self._held = store, [each.job for each in batch]
            self._pending = [self._thread.submit(self._run, store, batch)]

    def wait(self, seconds: float | None = None) -> None:
        futures.wait(self._pending, seconds)

    def keep_lease(self) -> None:
        if held := self._held:
            leases.renew(*held)

    def _run(self, store: Store, batch: Sequence[Coded]) -> None:
        try:
            self._record(store, batch)
        except Exception:  # noqa: BLE001 - the thread's edge; the leases run out, and the jobs come back
            logs.unforeseen("a result could not be recorded", job=batch[0].job.id)
        finally:
            self._held = None
            for output in filter(None, (each.output for each in batch)):
                output.remove()

    def _record(self, store: Store, batch: Sequence[Coded]) -> None:
        stored = []
        for each in batch:
            try:
                stored.append(_stored(store, each.job, each.report, each.output))
            except OSError as error:
                wait_for_disk(store, each.job, error)
        recorded = leases.finish(store, stored) if stored else []
        if len(recorded) < len(batch):
            deletions.purge(store)
        if recorded and store.settings.destinations:
            self._publisher.deliver()
        for job, report in ((each.job, each.report) for each in recorded):
            log = logs.warning if report.outcome is Outcome.FAILED or report.crashed else logs.info
            figures = {"profile": report.profile, "ratio": report.ratio, "seconds": report.seconds}
            log(f"job {report.outcome}", job=job.id, **figures, reason=report.reason)


def wait_for_disk(store: Store, job: Job, error: OSError) -> None:
    """A disk's trouble is no fault of the instance's, and may pass, so the job never fails by it."""
    if error.errno in _NO_ROOM:
        logs.warning("job waits for room on the disk", job=job.id)
        leases.put_back(store, job, "waiting for room on the disk", _WAIT_FOR_ROOM_SECONDS)
        return
    logs.warning("job waits for the disk", job=job.id, cause=error.strerror)
    reason = f"waiting, since a file could not be read or written: {error.strerror}"
    leases.put_back(store, job, reason, _WAIT_FOR_DISK_SECONDS)
    with suppress(OSError):
        store.disk.make_scratch()


def _stored(store: Store, job: Job, report: Report, output: OutputFolder | None) -> Finished:
    def put(role: FileRole, path: Path, its_report: Report | None = None) -> StoredFile:
        file = replacements.described(job, role, path, leases.key_of(job, role), its_report)
        store.storage.put(path, file.key)
        return file

    if output is None or report.outcome is Outcome.FAILED:
        return Finished(job, report)
    result = put(FileRole.RESULT, output.result, report) if report.outcome is Outcome.COMPRESSED else None
    return Finished(job, report, result, put(FileRole.MASK, output.mask) if output.mask.exists() else None)
