"""Jobs, as read from the database. A job is one piece of compression work on one received instance."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from workers.catalog import records
from workers.catalog.records import StoredFile, StoredInstance
from workers.database.tables import instances, jobs
from workers.pipeline.models.report import Outcome

WITH_INSTANCES = jobs.join(instances)
SELECTED = records.selecting(*jobs.c, tables=WITH_INSTANCES)
"""The query whose rows `Job.of` reads."""
_NAMES = jobs.c.keys()


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Compaction(StrEnum):
    COMPACTED = "compacted"
    """The original's file is gone, and its bytes are rebuilt from the result."""
    SKIPPED = "skipped"
    """The original stays, since no smaller file can rebuild it."""
    FAILED = "failed"
    """The original stays, and someone should look."""


class Queue(StrEnum):
    STILLS = "stills"
    VIDEO = "video"
    DELIVERY = "delivery"


@dataclass(frozen=True)
class Job:
    """A row of `tables.jobs`. It shares its number and its id with its instance."""

    instance: StoredInstance
    number: int
    id: str
    state: JobState
    queue: Queue
    created_at: float
    request: str
    """The profile and options that the sender asked for, as canonical text; empty if none."""
    parent_id: str | None
    rule: str | None
    profile: str
    base_profile: str
    options: dict[str, Any]
    due_at: float
    """When it may start."""
    attempts: int = 0
    started_at: float | None = None
    finished_at: float | None = None
    worker: str | None = None
    lease: str | None = None
    lease_until: float | None = None
    outcome: str | None = None
    fidelity: str | None = None
    transfer_syntax: str | None = None
    result_sop_instance_uid: str | None = None
    result_sha256: str | None = None
    output_bytes: int | None = None
    seconds: float | None = None
    reason: str | None = None
    repairs: Sequence[str] = ()
    quality: dict[str, Any] | None = None
    to_compact: bool = False
    """It has an original and a lossless result, and compaction has not been tried."""
    compaction: Compaction | None = None
    compaction_reason: str | None = None

    @property
    def result(self) -> StoredFile | None:
        """The file that the job made. Of an instance that was kept, it is the original."""
        instance = self.instance
        return instance.original if self.outcome == Outcome.KEPT else (instance.derived or instance).result

    @property
    def is_restorable(self) -> bool | None:
        """Whether the job proved that its result rebuilds the original. None if it did not try."""
        return (self.quality or {}).get("original_restorable")

    @classmethod
    def of(cls, row: Sequence[Any]) -> "Job":
        values = dict(zip(_NAMES, row, strict=False))
        kinds = {"state": JobState, "queue": Queue, "compaction": Compaction}
        values.update({key: kind(values[key]) for key, kind in kinds.items() if values[key]})
        return cls(records.instance_of(row[len(_NAMES) :]), **values)
