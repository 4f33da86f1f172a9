"""Instances that a backup holds and its database does not know, such as those that came meanwhile."""

import uuid
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from sqlalchemy import Connection

from workers import durable
from workers.catalog.damage import Finding
from workers.catalog.records import Condition
from workers.catalog.store import Store
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.maintenance.backup import copying, snapshots
from workers.maintenance.backup.copies import Checksums
from workers.sandbox import isolated
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox
from workers.storage.base import Storage, job_id_of

Intake = Callable[[Store, Instance, str, str, bool], Sequence[str] | None]
"""As `arrivals.record_found`, which the command passes in with the site's rules."""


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


def find(backup: Storage, restored: Storage, snapshot: Connection, emptied: Collection[str]) -> list[Stray]:
    """One file for each unknown job, and for each of `emptied`: jobs whose files are all missing.

    Any other file of a known job is one that the store had deleted, or will make again.
    """
    found: dict[str, Stray] = {}
    checksums = Checksums(snapshot)
    listed = [each for kind in ("originals", "results") for each in backup.list(kind)]
    copied = {each.key for kind in ("originals", "results") for each in restored.list(kind)}
    for name in (each.key for each in listed):
        job_id = job_id_of(name) or uuid.uuid4().hex
        if job_id in found or not fnmatch(Path(name).name, "[!.]*.dcm") or name in copied:
            continue
        if job_id in emptied or not snapshots.knows_job(snapshot, job_id):
            found[job_id] = Stray(name, checksums.of(name), uuid.uuid4().hex if job_id in emptied else job_id)
    # In the order in which they came, which decides who is first in a UID conflict.
    came_at = {each.key: each.modified_at for each in listed}
    return sorted(found.values(), key=lambda stray: came_at[stray.name])


def take_in(
    store: Store, backup: Path, stray: Stray, intake: Intake, sandbox: Sandbox
) -> Sequence[str] | Finding | None:
    """Return the destinations of its new job, or None if it is a resend, or else what is wrong."""
    path = store.disk.scratch_path()
    found, sha256 = copying.copy(backup / stray.name, path, stray.sha256)
    if found is not Condition.INTACT or sha256 is None:
        return Finding(stray.name, None, found)
    rebuilt = _rebuilt(store, path, sandbox) if stray.is_result else None
    if rebuilt:
        path.unlink()
        path, sha256 = rebuilt, durable.sha256_of(rebuilt)
    try:
        with Instance(path) as instance:
            return intake(store, instance, sha256, stray.job_id, not stray.is_result or bool(rebuilt))
    except DicomError:
        return Finding(stray.name, None, Condition.UNREADABLE)


def _rebuilt(store: Store, result: Path, sandbox: Sandbox) -> Path | None:
    """The original, if the result holds it, as that of a compacted job does."""
    output = store.disk.scratch_path()
    try:
        is_copied = isolated.restore_original(sandbox, result, output).repairs
    except (RestoreError, DicomError):
        return None
    return None if is_copied else output
