"""Jobs and deliveries, as read from the database."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import Row

from workers.forwarding.forms import Sent


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class DeliveryState(StrEnum):
    PENDING = "pending"
    DELIVERED = "delivered"
    COMMITTED = "committed"
    FAILED = "failed"


class Flag(StrEnum):
    UID_CONFLICT = "uid-conflict"
    """Its UID came before, with other content."""
    CRASHED = "crashed"
    """It kept killing its codec or its worker, and was forwarded unchanged."""
    BROKEN_REFERENCE = "broken-reference"
    """A destination has only the new UID of an image, and another instance names the old. Both get it."""


class Compaction(StrEnum):
    COMPACTED = "compacted"
    """The original's file is gone, and its bytes are rebuilt from the result."""
    SKIPPED = "skipped"
    """The original stays, since no smaller file can rebuild it."""
    FAILED = "failed"
    """The original stays, and someone should look."""


class Channel(StrEnum):
    """How an instance came in. Its column and its JSON field are named `door`."""

    DICOM = "dicom"
    REST = "rest"
    STOW = "stow"
    PULL = "pull"
    """Fetched from a peer, whose name is the sender."""
    TRIAL = "trial"
    """A stored original run again, or an upload to try a profile; never forwarded."""


class Queue(StrEnum):
    STILLS = "stills"
    VIDEO = "video"
    DELIVERY = "delivery"


@dataclass(frozen=True)
class Job:
    """A row of `tables.jobs`."""

    number: int
    id: str
    state: JobState
    queue: Queue
    flag: Flag | None
    created_at: float
    started_at: float | None
    finished_at: float | None
    sop_class_uid: str
    sop_instance_uid: str
    series_instance_uid: str
    study_instance_uid: str
    accession_number: str
    study_description: str
    modality: str
    frames: int
    door: Channel
    sender: str
    input_bytes: int
    original_transfer_syntax: str
    original_file: str | None
    """Relative to the data folder, like the other files; None once it is compacted or deleted."""
    original_sha256: str
    request: str
    """The profile and options that the sender asked for, as canonical text; empty if none."""
    parent_id: str | None
    rule: str | None
    profile: str
    base_profile: str
    options: dict[str, Any]
    attempts: int
    worker: str | None
    lease: str | None
    due_at: float
    """While running, when the lease ends; while queued, when the job may start."""
    outcome: str | None
    fidelity: str | None
    transfer_syntax: str | None
    result_sop_instance_uid: str | None
    output_bytes: int | None
    seconds: float | None
    reason: str | None
    repairs: list[str]
    differing_attributes: list[str]
    quality: dict[str, Any] | None
    result_file: str | None
    """For an instance that was kept, the original's file."""
    result_sha256: str | None
    mask_file: str | None
    compaction: Compaction | None
    compaction_reason: str | None

    @property
    def is_compacted(self) -> bool:
        return self.compaction is Compaction.COMPACTED and self.result_file is not None

    @property
    def is_restorable(self) -> bool | None:
        """Whether the job proved that its result rebuilds the original. None if it did not try."""
        return (self.quality or {}).get("original_restorable")

    @property
    def has_original(self) -> bool:
        """The bytes that came in can be had, through `originals`."""
        return self.original_file is not None or self.is_compacted

    @classmethod
    def of(cls, row: Row[Any]) -> "Job":
        values = row._asdict()
        kinds = {"state": JobState, "queue": Queue, "flag": Flag, "door": Channel, "compaction": Compaction}
        values.update({key: kind(values[key]) for key, kind in kinds.items() if values[key]})
        return cls(**values)


@dataclass(frozen=True)
class Delivery:
    """A row of `tables.deliveries`."""

    number: int
    job_id: str
    destination: str
    state: DeliveryState
    attempts: int
    lease: str | None
    lease_until: float | None
    due_at: float | None
    """When it is next to be sent. Set only while it is pending and its job is done."""
    pending_since: float | None
    """When that wait began."""
    aborted: list[str]
    """The transfer syntax of each try that was cut off."""
    status: str | None
    cause: str | None
    """Why it waits, in our own words."""
    detail: str | None
    """The same with the peer's words, which may name a patient."""
    sent: list[Sent]
    delivered_at: float | None
    confirmed: bool | None
    """The destination's answer proves that it stored all that was sent. None if there is no answer."""
    unchanged_due: bool
    """It has taken the changed instance, and the unchanged one is to follow, since something points at it."""
    commitment_due_at: float | None
    """When commitment is next to be asked for."""
    commitment_failures: int
    committed_at: float | None

    @classmethod
    def of(cls, row: Row[Any]) -> "Delivery":
        values = row._asdict()
        values.update(state=DeliveryState(row.state), sent=[Sent.model_validate(each) for each in row.sent])
        return cls(**values)
