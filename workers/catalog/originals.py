"""The one way to read an instance as it came, or its exact pixels, wherever the store keeps them now.

Compaction may drop a job's files after its row was read, so nothing else opens `Job.original_file`.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from workers import durable
from workers.catalog import damage, integrity
from workers.catalog.integrity import Condition, Finding
from workers.catalog.store import Store
from workers.database.tables import jobs
from workers.dicom.errors import DicomError
from workers.forwarding.preparation import DAMAGED, DamagedFileError, PreparationError
from workers.jobs import queries
from workers.jobs.records import Job
from workers.pipeline.models.report import Fidelity
from workers.sandbox import isolated
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox

T = TypeVar("T")
_UNRESTORABLE = "the original could not be rebuilt from the stored result"


class DamagedError(DamagedFileError):
    def __init__(self, condition: Condition) -> None:
        super().__init__(_UNRESTORABLE if condition is Condition.UNRESTORABLE else DAMAGED)
        self.condition = condition


class ReplacedError(PreparationError):
    """The job has another result than when its row was read."""


@dataclass(frozen=True)
class ExactFile:
    """A file on the disk with the pixels and the UID that came in. It may be in the archive syntax."""

    path: Path
    sha256: str
    transfer_syntax: str


def exact_file(store: Store, job: Job) -> ExactFile | None:
    """The original, or else a lossless result. To open it, use `read_exact`."""
    if job.original_file:
        path = store.files.path(job.original_file)
        return ExactFile(path, job.original_sha256, job.original_transfer_syntax)
    if job.fidelity == Fidelity.LOSSLESS and job.result_file and job.result_sha256 and job.transfer_syntax:
        return ExactFile(store.files.path(job.result_file), job.result_sha256, job.transfer_syntax)
    return None


def following(store: Store, job: Job, read: Callable[[Job], T]) -> T:
    """`read(job)`, and again with the job as it is now if a file has gone since the row was read."""
    while True:
        try:
            return read(job)
        except FileNotFoundError:
            now = queries.job(store, job.id)
            if now is None or (now.original_file, now.result_file) == (job.original_file, job.result_file):
                raise
            job = now


def read_exact(store: Store, job: Job, read: Callable[[ExactFile], T]) -> T:
    """Nothing is rebuilt or hashed. Raises `FileNotFoundError` if the store has no exact pixels."""

    def attempt(job: Job) -> T:
        if (file := exact_file(store, job)) is None:
            raise FileNotFoundError(f"job {job.id} has no file with the exact pixels")
        return read(file)

    return following(store, job, attempt)


def exact_condition(store: Store, job: Job) -> Condition:
    """Reads the whole file that holds the exact pixels, and compares its checksum."""
    try:
        is_intact = read_exact(store, job, lambda file: durable.sha256_of(file.path) == file.sha256)
    except FileNotFoundError:
        return Condition.MISSING
    except OSError:
        return Condition.UNREADABLE
    return Condition.INTACT if is_intact else Condition.CHANGED


@contextmanager
def opened(store: Store, job: Job, sandbox: Sandbox) -> Iterator[Path]:
    """A file with the very bytes that came in, to read until the block ends. Raises `DamagedError`."""
    with TemporaryDirectory(dir=store.files.scratch) as folder:
        yield fetch(store, job, sandbox, Path(folder))


def fetch(store: Store, job: Job, sandbox: Sandbox, folder: Path) -> Path:
    """As `opened`, into a scratch folder that the caller deletes."""

    def attempt(job: Job) -> Path:
        if job.is_compacted:
            return _rebuilt(store, job, sandbox, folder)
        return _checked(store, job, job.original_file, job.original_sha256, folder)

    try:
        return following(store, job, attempt)
    except FileNotFoundError:
        raise _damaged(store, job, job.original_file or job.result_file, Condition.MISSING) from None


def fetch_result(store: Store, job: Job, sandbox: Sandbox, folder: Path) -> Path:
    """The result that this row describes. Raises `ReplacedError` if compaction has replaced it since."""
    if job.result_file == job.original_file:
        return fetch(store, job, sandbox, folder)
    try:
        return _checked(store, job, job.result_file, job.result_sha256, folder)
    except FileNotFoundError:
        now = queries.job(store, job.id)
        if now and now.result_file not in (None, job.result_file):
            raise ReplacedError("compaction has just replaced the result; try again") from None
        raise _damaged(store, job, job.result_file, Condition.MISSING) from None


def copy(store: Store, job: Job, sandbox: Sandbox, folder: Path) -> Path:
    """The original under a name of its own in `folder`. It takes no room if any job has it on the disk."""
    same = (jobs.c.sop_instance_uid == job.sop_instance_uid, jobs.c.original_sha256 == job.original_sha256)
    for holder in (job, *queries.jobs_where(store, *same, jobs.c.original_file.is_not(None), limit=1)):
        if holder.original_file:
            with suppress(FileNotFoundError):
                return store.files.linked(holder.original_file, folder)
    path = fetch(store, job, sandbox, folder)
    return path if path.parent == folder else Path(shutil.copy(path, folder))


def held(store: Store, name: str, folder: Path) -> Path:
    """A stored file; while compaction is on, under a second name, so that it stays while it is read."""
    if store.settings.store.compact:
        return store.files.linked(name, folder)
    store.files.path(name).stat()
    return store.files.path(name)


def rebuild(sandbox: Sandbox, result: Path, output: Path, sha256: str) -> None:
    """Raises `RestoreError` unless `output` then has the checksum that was taken when the original came."""
    try:
        isolated.restore_original(sandbox, result, output)
    except DicomError as error:
        raise RestoreError(f"the result cannot be read: {error}") from error
    if durable.sha256_of(output) != sha256:
        raise RestoreError("what the result rebuilds does not have the original's checksum")


def rebuilt_condition(store: Store, job: Job, sandbox: Sandbox) -> Condition:
    """Of a compacted job's result, by rebuilding the original from it."""
    result = store.files.path(job.result_file or "")
    try:
        with TemporaryDirectory(dir=store.files.scratch) as folder:
            rebuild(sandbox, result, Path(folder, "original.dcm"), job.original_sha256)
    except FileNotFoundError:
        return Condition.MISSING
    except RestoreError:
        return Condition.UNRESTORABLE
    return Condition.INTACT


def _rebuilt(store: Store, job: Job, sandbox: Sandbox, folder: Path) -> Path:
    name, output = job.result_file or "", folder / "original.dcm"
    try:
        rebuild(sandbox, store.files.path(name), output, job.original_sha256)
    except RestoreError as error:
        found = integrity.condition(store, name, job.result_sha256)
        found = Condition.UNRESTORABLE if found is Condition.INTACT else found
        raise _damaged(store, job, name, found) from error
    return output


def _checked(store: Store, job: Job, name: str | None, sha256: str | None, folder: Path) -> Path:
    if name is None:
        raise FileNotFoundError(f"job {job.id} has no such file")
    path = held(store, name, folder)
    if sha256 and (found := integrity.condition_of(path, sha256)) is not Condition.INTACT:
        raise _damaged(store, job, name, found)
    return path


def _damaged(store: Store, job: Job, name: str | None, condition: Condition) -> DamagedError:
    now = queries.job(store, job.id)
    if name and now and name in (now.original_file, now.result_file):
        damage.record(store, Finding(name, job.id, condition))
    return DamagedError(condition)
