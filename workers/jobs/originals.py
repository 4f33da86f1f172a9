"""The one way to read an instance as it came, or its exact pixels, wherever the store keeps them now.

Compaction may drop a job's files after its row was read, so nothing else opens `Job.original_file`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from workers import durable
from workers.delivery.preparation import DAMAGED, DamagedFileError
from workers.jobs import queries
from workers.jobs.integrity import Condition
from workers.jobs.records import Job
from workers.jobs.store import Store
from workers.pipeline.report import Fidelity
from workers.pipeline.sandbox import Sandbox

T = TypeVar("T")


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
    """A file with the very bytes that came in, to read until the block ends. Raises `DamagedFileError`."""
    with TemporaryDirectory(dir=store.files.scratch) as folder:
        yield fetch(store, job, sandbox, Path(folder))


def fetch(store: Store, job: Job, sandbox: Sandbox, folder: Path) -> Path:
    """As `opened`, into a scratch folder that the caller deletes."""
    try:
        path = following(store, job, lambda job: _fetch(store, job, sandbox, folder))
    except FileNotFoundError:
        raise DamagedFileError(DAMAGED) from None
    if durable.sha256_of(path) != job.original_sha256:
        raise DamagedFileError(DAMAGED)
    return path


def _fetch(store: Store, job: Job, sandbox: Sandbox, folder: Path) -> Path:
    if job.original_file is None:
        raise FileNotFoundError(f"job {job.id} has no original")
    return store.files.linked(job.original_file, folder)
