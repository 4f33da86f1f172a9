"""Deliveries, as read from the database. A delivery is one instance's way to one destination."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Row

from workers.pipeline.models.report import Fidelity


class DeliveryState(StrEnum):
    PENDING = "pending"
    DELIVERED = "delivered"
    COMMITTED = "committed"
    FAILED = "failed"


class ReadBack(StrEnum):
    """What came of asking a destination for its copy."""

    MATCHED = "matched"
    MISSING = "missing"
    DIFFERS = "differs"
    REFUSED = "refused"
    """It did not give the copy back, or not in a form that can be compared."""
    SKIPPED = "skipped"
    """Its copy would not count, so it was not asked."""


class Form(StrEnum):
    RESULT = "result"
    RENDITION = "rendition"
    """The original, coded without loss for this destination."""
    ORIGINAL = "original"
    UNCOMPRESSED = "uncompressed"


class Sent(BaseModel):
    """What a destination took."""

    model_config = ConfigDict(frozen=True)

    form: Form
    fidelity: Fidelity
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    bytes: int | None = Field(default=None, description="The size of the file that went over the wire.")
    repairs: tuple[str, ...] = Field(default=(), description="What was repaired in order to send it.")
    omitted: tuple[str, ...] = Field(default=(), description="What this form lacks, such as a video's sound.")


@dataclass(frozen=True)
class Delivery:
    """A row of `tables.deliveries`."""

    number: int
    instance_id: str
    destination: str
    state: DeliveryState
    attempts: int
    worker: str | None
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
    only_unchanged: bool
    """The instance's changed pixels were not meant for this destination."""
    in_background: bool
    """A pull or `send` queued it, so it waits behind the others."""
    commitment_due_at: float | None
    """When commitment is next to be asked for."""
    commitment_failures: int
    committed_at: float | None
    read_back: ReadBack | None
    read_back_method: str | None
    read_back_cause: str | None
    """Why its copy gives retention no proof, in our own words."""
    read_back_at: float | None
    read_back_due_at: float | None
    """When its copy is next to be read back. Set only once retention has asked for that."""
    read_back_failures: int
    times_missing: int
    """How often in a row the copy was missing."""

    @classmethod
    def of(cls, row: Row[Any]) -> "Delivery":
        values = row._asdict()
        values.update(state=DeliveryState(row.state), sent=[Sent.model_validate(each) for each in row.sent])
        values.update(read_back=row.read_back and ReadBack(row.read_back))
        return cls(**values)
