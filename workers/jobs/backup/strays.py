"""Instances that a backup holds and its database does not know, such as those that came meanwhile."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection

from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.jobs import arrivals, file_columns
from workers.jobs.arrivals import Origin
from workers.jobs.backup import copying, snapshots
from workers.jobs.backup.copies import Checksums
from workers.jobs.integrity import Condition, Finding
from workers.jobs.plans import Plan
from workers.jobs.records import Door
from workers.jobs.store import Store

Router = Callable[[Instance], Plan]
SENDER = "backup restore"
NOWHERE = Plan("lossless", "lossless")


@dataclass(frozen=True)
class Stray:
    name: str
    sha256: str | None
    job_id: str | None
    """The id that it had, unless a job still has that."""

    @property
    def is_result(self) -> bool:
        """Its original is gone. It may have lost detail, and must not be forwarded as if it had not."""
        return self.name.startswith("results/")


def find(backup: Path, snapshot: Connection, emptied: Collection[str]) -> list[Stray]:
    """One file for each unknown job, and for each of `emptied`: jobs whose files are all missing.

    Any other file of a known job is one that the store had deleted, or will make again.
    """
    found: dict[str, Stray] = {}
    checksums = Checksums(snapshot)
    for name in file_columns.on_disk(backup, "originals", "results"):
        job_id = file_columns.job_id(name)
        if not job_id or job_id in found or not name.endswith(".dcm"):
            continue
        if job_id in emptied or not snapshots.knows_job(snapshot, job_id):
            found[job_id] = Stray(name, checksums.of(name), None if job_id in emptied else job_id)
    # In the order in which they came, which decides who is first in a UID conflict.
    return sorted(found.values(), key=lambda stray: (backup / stray.name).lstat().st_mtime_ns)


def take_in(store: Store, backup: Path, stray: Stray, route: Router) -> Plan | Finding | None:
    """The plan of its new job; None if it is a resend of an instance that has one; else what is wrong."""
    path = store.files.scratch_path()
    found, sha256 = copying.copy(backup / stray.name, path, stray.sha256)
    if found is not Condition.INTACT or sha256 is None:
        return Finding(stray.name, None, found)
    try:
        with Instance(path) as instance:
            plan = NOWHERE if stray.is_result else route(instance)
            origin = Origin(Door.REST, SENDER, job_id=stray.job_id)
            job = arrivals.record(store, instance, sha256, origin, plan)
    except DicomError:
        return Finding(stray.name, None, Condition.UNREADABLE)
    return plan if stray.job_id in (None, job.id) else None
