"""Taking an instance in. When `record` returns, the file and its job are on the disk."""

import hashlib
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, bindparam, insert, select, text, update

from workers.catalog import damage, originals
from workers.catalog.index import entries
from workers.catalog.integrity import Condition
from workers.catalog.store import Store
from workers.database import clock
from workers.database.tables import jobs
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.intake.resends import Resend
from workers.intake.route import Route
from workers.jobs import actions
from workers.jobs.records import Channel, Flag, Job, JobState, Queue

_TEXT_COLUMNS = {
    "series_instance_uid": "SeriesInstanceUID",
    "study_instance_uid": "StudyInstanceUID",
    "accession_number": "AccessionNumber",
    "study_description": "StudyDescription",
    "modality": "Modality",
}
_WITH_UID = (
    select(jobs)
    .where(jobs.c.sop_instance_uid == bindparam("uid"), jobs.c.door != Channel.TRIAL)
    .order_by(jobs.c.number)
)
_INSERT = insert(jobs).returning(jobs)


@dataclass(frozen=True)
class Origin:
    channel: Channel
    sender: str
    parent_id: str | None = None
    job_id: str | None = None
    """The id that it had before its job was lost."""


def record(store: Store, instance: Instance, sha256: str, origin: Origin, route: Route) -> Job:
    """Move the instance's file from scratch into the store, and queue it.

    The same content with the same request again is the job that it was before.
    """
    values = _describe(instance) | {"original_sha256": sha256} | _routing_columns(origin, route)
    attributes = entries.Attributes(instance, with_patient=store.settings.store.index_patients)
    trial = origin.channel is Channel.TRIAL
    name = store.files.keep(instance.path, "originals", f"{values['id']}.dcm")
    resend = Resend(store, instance, store.files.path(name), sha256, strict=_forwards_conflicts(store, route))
    compared: dict[str, list[str]] = {}
    # If the commit's outcome is ever in doubt the file stays: a stray is harmless, and `audit` lists it.
    while True:
        with store.database.writing() as connection:
            earlier = [] if trial else _earlier(store, connection, values["sop_instance_uid"])
            if all(job.id in compared for job in earlier):
                same = [job for job in earlier if not compared[job.id]]
                duplicate = next(
                    (job for job in same if job.request == route.request and job.has_original), None
                )
                if duplicate is not None:
                    break
                differing = compared[earlier[0].id] if earlier else []
                values |= {
                    "flag": Flag.UID_CONFLICT if differing else None,
                    "differing_attributes": differing,
                    "due_at": clock.now(connection),
                }
                row = connection.execute(_INSERT, values | {"original_file": name}).one()
                deliveries.add(connection, row.id, route.destinations)
                entries.add(store, connection, job := Job.of(row), attributes)
                return job
        # Comparing reads whole files, so it is done outside the transaction.
        for job in (job for job in earlier if job.id not in compared):
            compared[job.id] = resend.differences(job, explain=job is earlier[0])
    return _resent(store, duplicate, name, sha256, route)


def _forwards_conflicts(store: Store, route: Route) -> bool:
    destinations = store.settings.destinations
    return any(destinations[name].forward_conflicts for name in route.destinations if name in destinations)


def _earlier(store: Store, connection: Connection, uid: str) -> list[Job]:
    if not store.database.is_sqlite:  # where writers do not take turns, those of one UID must
        key = int.from_bytes(hashlib.sha256(uid.encode()).digest()[:7], "big")
        connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": key})
    return [Job.of(row) for row in connection.execute(_WITH_UID, {"uid": uid})]


def _resent(store: Store, duplicate: Job, name: str, sha256: str, route: Route) -> Job:
    """A resend replaces a damaged original, and retries whatever had failed."""
    if duplicate.original_sha256 == sha256 and not _is_sound(store, duplicate):
        _replace_original(store, duplicate, store.files.path(name))
    store.files.delete(name)
    return actions.resume(store, duplicate.id, route.destinations)


def _is_sound(store: Store, job: Job) -> bool:
    is_listed = job.is_compacted and damage.is_recorded(store, job.result_file or "")
    return not is_listed and originals.exact_condition(store, job) is Condition.INTACT


def _replace_original(store: Store, job: Job, arrived: Path) -> None:
    """Under the job's lock. One that was compacted gets its original back, under a new name."""
    with store.database.writing() as connection:
        name = connection.scalar(select(jobs.c.original_file).where(jobs.c.id == job.id).with_for_update())
        name = name or store.files.name_for("originals", f"{job.id}-{uuid.uuid4().hex[:8]}.dcm")
        store.files.keep_as(arrived, name)
        values = {"original_file": name, "compaction": None, "compaction_reason": None}
        connection.execute(update(jobs).where(jobs.c.id == job.id).values(values))


def _describe(instance: Instance) -> dict[str, Any]:
    texts = {column: instance.text(keyword) for column, keyword in _TEXT_COLUMNS.items()} | {
        "sop_class_uid": instance.sop_class_uid,
        "sop_instance_uid": instance.sop_instance_uid,
        "original_transfer_syntax": instance.syntax,
    }
    frames = min(max(instance.frame_count, 0), 2**31 - 1) if "Rows" in instance else 0
    return {column: storable(value) for column, value in texts.items()} | {
        "frames": frames,
        "input_bytes": instance.size,
    }


def storable(value: str) -> str:
    """Text that any database will take and index."""
    return value[:256].replace("\0", "").encode(errors="replace").decode()


def _routing_columns(origin: Origin, route: Route) -> dict[str, Any]:
    return {
        "id": origin.job_id or uuid.uuid4().hex,
        "state": JobState.QUEUED,
        "queue": Queue.VIDEO if route.base_profile.startswith(("ultrasound", "archive")) else Queue.STILLS,
        "created_at": time.time(),
        "door": origin.channel,
        "sender": storable(origin.sender),
        "parent_id": origin.parent_id,
        "request": route.request,
        "rule": route.rule,
        "profile": route.profile,
        "base_profile": route.base_profile,
        "options": dict(route.options),
    }
