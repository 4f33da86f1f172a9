"""Pulls and their studies, as read from the database."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import Row

from workers.net.retrieval.search import Search


class PullState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    PAUSED = "paused"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


ACTIVE = (PullState.QUEUED, PullState.RUNNING)


class StudyState(StrEnum):
    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"
    UNMATCHED = "unmatched"
    """The peer ignored the modality that was asked for, and the study is of another."""


@dataclass(frozen=True)
class Amounts:
    instances: int
    """As the peer counts them."""
    received: int
    already_held: int
    """Those of `received` that were here before the pull."""
    failed: int
    input_bytes: int
    """Like `output_bytes`, of its jobs that are done."""
    output_bytes: int


@dataclass(frozen=True)
class Pull(Amounts):
    """A row of `tables.pulls`."""

    number: int
    id: str
    peer: str
    match_keys: dict[str, str]
    state: PullState
    created_at: float
    finished_at: float | None
    resumed_at: float | None
    """When it last began to run. The time left goes by the studies settled since."""
    studies_settled_before: int
    search: Search
    searching: bool
    worker: str | None
    lease: str | None
    """Of its search."""
    lease_until: float | None
    waiting: str | None
    """Which limit holds it back."""
    error: str | None
    errors: int
    """In a row."""
    retry_at: float
    paced_until: float
    """When what it has fetched will have been within the peer's rate."""
    studies: int
    studies_done: int
    studies_failed: int
    studies_compressing: int

    @classmethod
    def of(cls, row: Row[Any]) -> "Pull":
        values = row._asdict()
        values.update(state=PullState(row.state), search=Search.model_validate(row.search))
        return cls(**values)


@dataclass(frozen=True)
class PullStudy(Amounts):
    """A row of `tables.pull_studies`."""

    number: int
    pull: int
    study_instance_uid: str
    study_date: str
    accession_number: str
    modalities: str
    counted: int | None
    """The instances that the search was told of."""
    state: StudyState
    attempts: int
    """Those that ended with something missing. One that was killed or stopped does not count."""
    due_at: float
    started_at: float | None
    """When the first attempt began."""
    worker: str | None
    lease: str | None
    lease_until: float | None
    reason: str | None
    compressing: bool
    """Its bytes are yet to be summed."""

    @classmethod
    def of(cls, row: Row[Any]) -> "PullStudy":
        values = row._asdict()
        values.update(state=StudyState(row.state))
        return cls(**values)
