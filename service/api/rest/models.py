"""Jobs, as the API shows them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from workers.catalog.records import Channel, Condition, FileRole, Flag, State
from workers.catalog.store import Store
from workers.forwarding import records as stored
from workers.forwarding.deliveries import of_instances
from workers.forwarding.records import DeliveryState, ReadBack, Sent
from workers.jobs import records
from workers.jobs.records import Compaction, JobState
from workers.pipeline.models.report import REPAIRS, Fidelity, Outcome, Quality


class Shown(BaseModel):
    """Times are given to these as seconds since 1970, and shown in RFC 3339."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=True)


class Delivery(Shown):
    destination: str
    state: DeliveryState
    attempts: int
    status: str | None = Field(description="The peer's last: four hexadecimal digits, or an HTTP status.")
    detail: str | None = Field(description="Why it waits or failed.")
    sent: list[Sent] = Field(description="What the destination took.")
    confirmed: bool | None = Field(
        description="Its answer proves that it stored all that was sent. Retention needs that."
    )
    next_attempt_at: datetime | None
    delivered_at: datetime | None
    committed_at: datetime | None
    read_back: ReadBack | None = Field(
        description="What came of fetching its copy, which is done when retention is about to delete ours. "
        "`refused`: it gave none that can be compared. `skipped`: its copy would not count."
    )
    read_back_at: datetime | None
    read_back_method: str | None = Field(description="Such as `C-GET`, `C-MOVE`, `WADO-RS` or `folder`.")
    read_back_cause: str | None = Field(description="Why its copy gives retention no proof.")


class Damage(Shown):
    file: FileRole
    condition: Condition


class Job(Shown):
    id: str
    state: JobState
    flag: Flag | None = Field(
        description="`uid-conflict`: its UID came before with other pixels. `crashed`: it kept killing "
        "its codec or worker, and was forwarded unchanged. `broken-reference`: a destination has only "
        "the new UID of an image whose old one is named by another instance; both jobs get it."
    )
    instance_state: State = Field(
        description="Only the `current` version of a UID is listed and retrieved. `superseded`: another has "
        "taken its place. `conflict`: it has other pixels than the current one. `duplicate`: it has the same "
        "content. `rejected`: a rejection note names it."
    )
    sop_class_uid: str
    sop_instance_uid: str
    series_instance_uid: str
    study_instance_uid: str
    accession_number: str
    study_description: str
    modality: str
    frames: int = Field(description="0 if it is no image.")
    door: Channel = Field(description="How it came. A `trial` is never forwarded.")
    sender: str = Field(
        description="The calling AE title, the token's name, a pull's peer, or else the address."
    )
    parent_id: str | None = Field(description="For a trial, the job whose original it used.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    attempts: int
    rule: str | None = Field(description="The rule that it took; null for the built-in ones.")
    profile: str
    options: dict[str, Any]
    outcome: Outcome | None
    fidelity: Fidelity | None
    original_transfer_syntax: str
    original_sha256: str
    transfer_syntax: str | None = Field(description="Of the result.")
    result_sop_instance_uid: str | None = Field(description="New if pixels were changed.")
    result_sha256: str | None
    input_bytes: int
    output_bytes: int | None
    ratio: float | None
    seconds: float | None
    reason: str | None = Field(description="Why it fell back, was kept, waits or failed.")
    repairs: list[str] = Field(description=REPAIRS)
    differing_attributes: list[str] = Field(
        description="For a conflict or a correction, where it differs from the version before it: keywords "
        "and tags, never values."
    )
    quality: Quality | None
    compaction: Compaction | None = Field(
        description="`compacted`: the original is rebuilt from the result whenever it is read. "
        "`skipped` or `failed`: it stays as a file."
    )
    compaction_reason: str | None = Field(description="Why it was skipped or failed.")
    has_original: bool = Field(description="True also of a compacted one.")
    has_result: bool
    has_mask: bool
    damage: list[Damage] = Field(description="Its files that were found damaged, and are not repaired yet.")
    deliveries: list[Delivery]


class JobPage(Shown):
    jobs: list[Job]
    next: str | None = Field(description="The `cursor` for the next page; null on the last.")


def shown(store: Store, jobs: Sequence[records.Job]) -> list[Job]:
    deliveries = of_instances(store, [job.id for job in jobs])
    return [_job(job, deliveries[job.id]) for job in jobs]


def _job(job: records.Job, deliveries: Sequence[stored.Delivery]) -> Job:
    instance = job.instance
    derived = {
        "ratio": round(instance.input_bytes / job.output_bytes, 3) if job.output_bytes else None,
        "instance_state": instance.state,
        "has_original": instance.has_original,
        "has_result": job.result is not None,
        "has_mask": instance.mask is not None,
        "damage": [{"file": file.role, "condition": file.damage} for file in instance.files if file.damage],
        "deliveries": [
            vars(each) | {"next_attempt_at": None if each.lease else each.due_at or each.commitment_due_at}
            for each in deliveries
        ],
    }
    return Job.model_validate(vars(instance) | vars(job) | derived)
