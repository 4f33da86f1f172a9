"""Choosing one job's files, and adding its instance, its job and its place in the index."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, insert

from workers.catalog import changes, deletions, reading
from workers.catalog.index import entries
from workers.catalog.records import Channel, Condition, FileRole, State, StoredFile, StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.database import tables
from workers.forwarding import references
from workers.jobs.records import Compaction, JobState, Queue
from workers.maintenance.recovery.headers import Content, Header, Received
from workers.maintenance.recovery.listing import History, Problem
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity, Outcome
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox

SENDER = "recover"
_UNKNOWN_PROFILE = "unknown"
_NO_FILES_CHECKSUM = "0" * 64
"""For a damaged result, so that no later check takes it for sound."""
_ADD_INSTANCE, _ADD_JOB = insert(tables.instances).returning(tables.instances.c.number), insert(tables.jobs)


@dataclass(frozen=True)
class Files:
    """The files that an instance has in the new catalog."""

    content: Content
    """Of the original, or else of the result."""
    came: Received
    original: Header | None
    result: Header | None
    mask: Header | None

    @property
    def derived(self) -> Content | None:
        """The result's content, if that is an instance of its own."""
        made = self.result.content if self.result else None
        return made if made and made.columns["sop_instance_uid"] != self.uid else None

    @property
    def uid(self) -> str:
        return self.content.source_uid or str(self.content.columns["sop_instance_uid"])

    @property
    def is_restorable(self) -> bool:
        return bool(self.result and self.result.content and self.result.content.rebuilds == self.came)


def choose(
    store: Store, sandbox: Sandbox, found: Sequence[Header], on_problem: Callable[[Problem], None]
) -> Files | None:
    """Choose among a job's files, which are given oldest first. Return None if none is a sound instance.

    A kill may have left a job with two files of one role. The others are named, and stay as strays.
    """
    originals, results, masks = ([each for each in found if each.role is role] for role in FileRole)
    original = _best(originals)
    result = _best([each for each in results if not original or _may_be_made_from(each, original)])
    came = result.content.rebuilds if result and result.content else None
    if original and original.content and result and came and came.sha256 != original.sha256:
        if _rebuilds(store, sandbox, result, came):
            original = replace(original, content=None, problem="it is not the file that came in")
        else:
            result = replace(result, content=None, problem="it does not give its original back")
    files = _files(original, result, masks[-1] if masks else None)
    taken = {each.key: each for each in (original, result, files and files.mask) if each}
    for each in (taken.get(header.key, header) for header in found):
        if each.problem:
            on_problem(Problem(each.key, each.problem))
        elif each.key not in taken:
            on_problem(Problem(each.key, "its job does not need it", is_damage=False))
    return files


def _best(headers: Sequence[Header]) -> Header | None:
    """Prefer a sound file, then one that rebuilds its original, then the newest."""
    ranked = sorted(
        headers, key=lambda each: (not each.problem, bool(each.content and each.content.rebuilds))
    )
    return ranked[-1] if ranked else None


def _may_be_made_from(result: Header, original: Header) -> bool:
    made, source = result.content, original.content
    if made is None or source is None or made.rebuilds:
        return True
    return source.columns["sop_instance_uid"] in (made.columns["sop_instance_uid"], made.source_uid)


def _rebuilds(store: Store, sandbox: Sandbox, result: Header, came: Received) -> bool:
    with store.disk.temporary_folder(came.size) as folder:
        try:
            return bool(reading.rebuild(sandbox, store.storage.read(result.key).path, folder, came.sha256))
        except RestoreError:
            return False


def _files(original: Header | None, result: Header | None, mask: Header | None) -> Files | None:
    source = next((each for each in (original, result) if each and each.content), None)
    if source is None or source.content is None:
        return None
    # Where nothing tells of the file that came in, the result stands for it, and so nothing counts as saved.
    came = source.content.rebuilds or Received(source.size, source.sha256, source.syntax or "")
    return Files(source.content, came, original, result, mask if mask and not mask.problem else None)


def add(
    store: Store, connection: Connection, job_id: str, came_at: float, files: Files, history: History
) -> StoredInstance:
    """Record an instance in the state that its history gives."""
    row: dict[str, Any] = files.content.columns | {
        "id": job_id,
        "sop_instance_uid": files.uid,
        "state": history.state,
        "state_at": history.at,
        "unrecorded": False,
        "fidelity": Fidelity.LOSSLESS,
        "differing_attributes": [],
        "door": Channel.TRIAL if history.undeleted is State.TRIAL else Channel.REST,
        "sender": SENDER,
        "received_at": came_at,
        "input_bytes": files.came.size,
        "original_sha256": files.came.sha256,
        "original_transfer_syntax": files.came.syntax,
        "compacted": files.original is None and files.is_restorable,
        **dict.fromkeys(("derived_from", "flag", "pixels_digest", "attributes_digest")),
    }
    if files.content.source_uid:  # the digest depends on the UID
        row["patient_digest"] = None
    instance = StoredInstance(connection.execute(_ADD_INSTANCE, row).scalar_one(), **row)
    _add_files(store, connection, instance, files)
    connection.execute(_ADD_JOB, job := _job(instance, files))
    if job["state"] is JobState.DONE and instance.door is not Channel.TRIAL and not files.content.source_uid:
        references.record(connection, job_id, files.content.references)
    if instance.state is State.CURRENT:
        entries.add(store, connection, instance, files.content.index)
    elif instance.state is State.DELETED:
        # One entry for each study and minute stands for each act of deleting.
        act = f"{instance.study_instance_uid} {(history.at or 0) // 60}"
        listed = {"key": f"trash/{job_id}", "instance": instance.number, "state": history.undeleted}
        entry = {"entry": uuid.uuid5(uuid.NAMESPACE_OID, act).hex, "due_at": history.at}
        connection.execute(tables.deletions.insert(), listed | entry | {"reason": deletions.Reason.TRASH})
    return instance


def _add_files(store: Store, connection: Connection, instance: StoredInstance, files: Files) -> None:
    rows = []
    for header in filter(None, (files.original, files.result, files.mask)):
        holds_jpeg = header is files.result and bool(header.content and header.content.holds_jpeg)
        file = StoredFile(
            instance.number, header.role, header.key, header.size, header.sha256, header.syntax, holds_jpeg
        )
        if header.problem and header is files.original:  # with the checksum, repair can make it again
            came = files.came
            file = replace(file, size=came.size, sha256=came.sha256, transfer_syntax=came.syntax)
            file = replace(file, damage=Condition.CHANGED)
        elif header.problem:
            file = replace(file, sha256=_NO_FILES_CHECKSUM, damage=Condition.CHANGED)
        elif header is files.result and (made := files.derived):
            uid = made.columns["sop_instance_uid"]
            number = changes.add_derived(store, connection, instance, uid, made.fidelity, file)
            file = replace(file, instance=number)
        rows.append(file)
    changes.add_files(connection, rows)


def _job(instance: StoredInstance, files: Files) -> dict[str, Any]:
    """Return the job's row. An uncompressed image with no result was never coded, and is queued."""
    result, derived, came = files.result, files.derived, files.came
    profile = profiles.ARCHIVE if result and result.syntax == syntaxes.ARCHIVE else profiles.LOSSLESS
    row = {
        "number": instance.number,
        "id": instance.id,
        "queue": Queue.STILLS,
        "request": "",
        "options": {},
        "profile": _UNKNOWN_PROFILE if derived else profile,
        "base_profile": profiles.built_in_choice(instance.modality, instance.frames) if derived else profile,
        **dict.fromkeys(("created_at", "due_at"), instance.received_at),
    }
    is_codable = files.content.has_pixels and came.syntax in syntaxes.NATIVE
    if result is None and is_codable and instance.state is not State.DELETED:
        return row | {"state": JobState.QUEUED}
    return row | {
        "state": JobState.DONE,
        **dict.fromkeys(("started_at", "finished_at"), instance.received_at),
        "outcome": Outcome.COMPRESSED if result else Outcome.KEPT,
        "fidelity": derived.fidelity if derived else Fidelity.LOSSLESS,
        "transfer_syntax": result.syntax if result else came.syntax,
        "result_sop_instance_uid": derived.columns["sop_instance_uid"] if derived else files.uid,
        "result_sha256": result.sha256 if result else came.sha256,
        "output_bytes": result.size if result else came.size,
        "seconds": 0,
        "quality": {"original_restorable": files.is_restorable or None},
        "to_compact": files.original is not None and not derived,
        "compaction": Compaction.COMPACTED if instance.compacted else None,
    }
