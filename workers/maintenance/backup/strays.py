"""Instances that a backup holds and its database does not know, such as those that came meanwhile."""

import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from sqlalchemy import Connection

from workers import durable
from workers.catalog import file_columns
from workers.catalog.integrity import Condition, Finding
from workers.catalog.store import Store
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.intake import arrivals
from workers.intake.arrivals import Origin
from workers.intake.route import Route
from workers.jobs.records import Channel
from workers.maintenance.backup import copying, snapshots
from workers.maintenance.backup.copies import Checksums
from workers.sandbox import isolated
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox

Router = Callable[[Instance], Route]
SENDER = "backup restore"
NOWHERE = Route("lossless", "lossless")


@dataclass(frozen=True)
class Stray:
    name: str
    sha256: str | None
    job_id: str
    """The id that it had, if its name tells and no job still has that."""

    @property
    def is_result(self) -> bool:
        """Its original is gone. It may have lost detail, and must not be forwarded as if it had not."""
        return self.name.startswith("results/")


def find(backup: Path, restored: Path, snapshot: Connection, emptied: Collection[str]) -> list[Stray]:
    """One file for each unknown job, and for each of `emptied`: jobs whose files are all missing.

    Any other file of a known job is one that the store had deleted, or will make again.
    """
    found: dict[str, Stray] = {}
    checksums = Checksums(snapshot)
    for name in file_columns.on_disk(backup, "originals", "results"):
        job_id = file_columns.job_id(name) or uuid.uuid4().hex
        if job_id in found or not fnmatch(Path(name).name, "[!.]*.dcm") or (restored / name).exists():
            continue
        if job_id in emptied or not snapshots.knows_job(snapshot, job_id):
            found[job_id] = Stray(name, checksums.of(name), uuid.uuid4().hex if job_id in emptied else job_id)
    # In the order in which they came, which decides who is first in a UID conflict.
    return sorted(found.values(), key=lambda stray: (backup / stray.name).lstat().st_mtime_ns)


def take_in(
    store: Store, backup: Path, stray: Stray, router: Router, sandbox: Sandbox
) -> Route | Finding | None:
    """The route of its new job; None if it is a resend of an instance that has one; else what is wrong."""
    path = store.files.scratch_path()
    found, sha256 = copying.copy(backup / stray.name, path, stray.sha256)
    if found is not Condition.INTACT or sha256 is None:
        return Finding(stray.name, None, found)
    rebuilt = _rebuilt(store, path, sandbox) if stray.is_result else None
    if rebuilt:
        path.unlink()
        path, sha256 = rebuilt, durable.sha256_of(rebuilt)
    try:
        with Instance(path) as instance:
            route = NOWHERE if stray.is_result and not rebuilt else router(instance)
            origin = Origin(Channel.REST, SENDER, job_id=stray.job_id)
            job = arrivals.record(store, instance, sha256, origin, route)
    except DicomError:
        return Finding(stray.name, None, Condition.UNREADABLE)
    return route if job.id == stray.job_id else None


def _rebuilt(store: Store, result: Path, sandbox: Sandbox) -> Path | None:
    """The original, if the result holds it, as that of a compacted job does."""
    output = store.files.scratch_path()
    try:
        is_copied = isolated.restore_original(sandbox, result, output).repairs
    except (RestoreError, DicomError):
        return None
    return None if is_copied else output
