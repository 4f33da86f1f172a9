"""Jobs, grouped by study."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Query
from pydantic import Field

from service.api.access.authentication import Reader
from service.api.context import Here
from service.api.rest.jobs import Cursor, Filters
from service.api.rest.models import Shown
from workers.jobs.records import JobState
from workers.reporting import studies

router = APIRouter(prefix="/api/v1/studies", tags=["jobs"])


class Study(Shown):
    study_instance_uid: str
    accession_number: str
    study_description: str
    modalities: list[str]
    sender: str
    newest_job_id: str
    received_at: datetime = Field(description="When its newest job came.")
    jobs: int
    states: dict[JobState, int] = Field(description="How many of its jobs are in each.")
    input_bytes: int
    output_bytes: int = Field(description="Of the jobs that are done.")
    saved_bytes: int = Field(description="By the jobs that are done.")


class StudyPage(Shown):
    studies: list[Study]
    next: str | None = Field(description="The `cursor` for the next page; null on the last.")


@router.get("")
def list_studies(
    context: Here,
    caller: Reader,
    filters: Annotated[Filters, Depends()],
    limit: Annotated[int, Query(ge=1, le=200)] = 25,
    cursor: Cursor = None,
) -> StudyPage:
    """The jobs that match, summed by study. The study with the newest job comes first."""
    context.auditor.record_once(caller, "list-jobs", "jobs")
    wanted = filters.wanted(context, caller)
    found, before = studies.page(context.store, wanted, limit, int(cursor) if cursor else None)
    shown = [Study.model_validate(vars(study)) for study in found]
    return StudyPage(studies=shown, next=None if before is None else str(before))
