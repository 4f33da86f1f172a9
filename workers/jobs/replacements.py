"""Giving a job's instance a new file in place of an old one, for compaction and for repair."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sqlalchemy import Connection

from workers import durable
from workers.catalog import changes, deletions
from workers.catalog.records import FileRole, StoredFile
from workers.catalog.store import Store
from workers.database import audit_log
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.jobs import actions, queries, totals
from workers.jobs.records import Job, JobState
from workers.pipeline.models.report import JPEG_MODEL, Fidelity, Outcome, Report
from workers.storage.base import key_for

_FROM_REPORT = {"outcome", "transfer_syntax", "output_bytes", "reason", "quality"}


class OvertakenError(Exception):
    """Someone else has changed the job's files since they were judged, so nothing was changed."""


def described(job: Job, role: FileRole, path: Path, key: str, report: Report | None = None) -> StoredFile:
    """Return the catalog's row for a finished file. A result's needs its report."""
    syntax, holds_jpeg = (
        (report.transfer_syntax, report.quality.codec == JPEG_MODEL) if report else (None, False)
    )
    if role is FileRole.ORIGINAL:
        with Instance(path) as instance:
            syntax = instance.stored_syntax
    return StoredFile(job.number, role, key, path.stat().st_size, durable.sha256_of(path), syntax, holds_jpeg)


def staged(store: Store, job: Job, role: FileRole, path: Path, report: Report | None = None) -> StoredFile:
    """Store a file under a new key. It is deleted again unless `changing` takes it."""
    file = described(job, role, path, key_for(role.kind, job.id, uuid.uuid4().hex), report)
    deletions.stage(store, path, file.key, job.number)
    return file


@contextmanager
def changing(store: Store, job: Job, new: StoredFile | None) -> Iterator[Connection]:
    """Open the transaction in which a staged file is taken, and then delete what it dropped.

    Raises `OvertakenError`.
    """
    try:
        with store.database.writing() as connection:
            now = queries.locked(connection, job.id)
            if now is None or now.state != job.state or _keys(now) != _keys(job):
                raise OvertakenError
            if new and not deletions.withdraw(connection, new.key):
                raise OvertakenError
            yield connection
    except OvertakenError:
        deletions.discard(store, *[new.key] if new else [])
        raise
    deletions.purge(store)


def replace_result(
    store: Store, connection: Connection, job: Job, new: StoredFile | None, report: Report
) -> None:
    """Give a done job another lossless result. With None, its original is its result from now on."""
    changes.drop_files(store, connection, list(filter(None, [job.instance.result])))
    changes.add_files(connection, [new] if new else [])
    sha256 = new.sha256 if new else job.instance.original_sha256
    queries.change(
        connection, job, result_sha256=sha256, **report.model_dump(mode="json", include=_FROM_REPORT)
    )
    totals.note_recoded(store, connection, job, report.output_bytes or 0)


def replace_with_copy(store: Store, job: Job, old: StoredFile, path: Path, actor: str) -> None:
    """Replace a damaged file with a sound copy of the same bytes."""
    key = staged(store, job, old.role, path).key
    with changing(store, job, new := replace(old, key=key, damage=None)) as connection:
        changes.drop_files(store, connection, [old])
        changes.add_files(connection, [new])
        note_repair(connection, job, actor, f"repair-{old.role}")


def replace_original(store: Store, job: Job, path: Path, actor: str) -> None:
    """Make a sound file with the instance's content its original. It may be in another coding.

    A damaged result stays on record until `maintenance.repair` has made it again from this file.
    """
    instance, new = job.instance, staged(store, job, FileRole.ORIGINAL, path)
    values: dict[str, object] = {"compaction": None, "compaction_reason": None}
    values["to_compact"] = job.fidelity == Fidelity.LOSSLESS
    if job.outcome == Outcome.KEPT:
        values |= {
            "result_sha256": new.sha256,
            "output_bytes": new.size,
            "transfer_syntax": new.transfer_syntax,
        }
    elif job.is_restorable and new.sha256 != instance.original_sha256:  # the result holds the earlier bytes
        values["quality"] = (job.quality or {}) | {"original_restorable": None}
    came = {
        "input_bytes": new.size,
        "original_sha256": new.sha256,
        "original_transfer_syntax": new.transfer_syntax,
    }
    with changing(store, job, new) as connection:
        changes.drop_files(store, connection, list(filter(None, [instance.original])))
        changes.add_files(connection, [new])
        changes.change(connection, instance, compacted=False, **came)
        queries.change(connection, job, **values)
        is_same = new.sha256 == instance.original_sha256
        note_repair(connection, job, actor, "repair-original" if is_same else "replace-original")


def note_repair(connection: Connection, job: Job, actor: str, action: str) -> None:
    """What the damage had stopped goes on."""
    audit_log.add(connection, actor, action, job.id)
    changes.recheck_damage(connection, job.instance)
    deliveries.retry_damaged(connection, job.id)
    if job.state is JobState.FAILED:
        actions.requeue(connection, job)


def _keys(job: Job) -> list[str]:
    return [file.key for file in job.instance.files]
