"""Pulls: fetching the studies that a peer already holds."""

from collections.abc import Callable, Iterator
from typing import Annotated

from fastapi import APIRouter, Path, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from service.api.access.auditing import Caller
from service.api.access.authentication import Admin, Reader
from service.api.context import Context, Here
from service.api.problems import ProblemError
from service.api.rest import pull_reports
from service.api.rest.export import BYTE_ORDER_MARK, csv_lines, inert
from service.api.rest.jobs import binary
from service.api.rest.models import Shown
from service.api.rest.pull_reports import FailurePage, Pull
from workers.catalog.store import Store
from workers.jobs.records import JobState
from workers.pulls import actions, queries, records
from workers.pulls.queries import Reconciled

router = APIRouter(prefix="/api/v1/pulls", tags=["pulls"])

PullId = Annotated[str, Path(alias="id", description="The pull's id.")]
Limit = Annotated[int, Query(ge=1, le=200)]
Cursor = Annotated[int, Query(ge=0, le=2**62, description="The `next` of the page before.")]
_STUDY_COLUMNS = ("study_instance_uid", "study_date", "accession_number", "modalities", "state")
_COUNT_COLUMNS = ("instances", "received", "already_held", "failed", "input_bytes", "output_bytes", "reason")
COLUMNS = (
    *_STUDY_COLUMNS,
    *_COUNT_COLUMNS,
    "jobs_done",
    "jobs_failed",
    "deliveries",
    "missing_instance_uids",
)


class PullRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    peer: str = Field(max_length=64, description="The name of one of `[peers]`.")
    match: dict[str, str] = Field(
        default={},
        description='Keys of a study-level query, such as `{"StudyDate": "20190101-20191231"}`. Empty: all.',
    )


class PullPage(Shown):
    pulls: list[Pull]
    next: int | None = Field(description="The `cursor` for the next page; null on the last.")


@router.post("", status_code=202)
def start_pull(context: Here, caller: Admin, wanted: PullRequest) -> Pull:
    """Fetch a peer's studies that match, and route them like any others. What is here is left out."""
    if wanted.peer not in context.config.peers:
        known = ", ".join(context.config.peers) or "none"
        raise ProblemError(422, f"peer: the configuration has no such peer; it has {known}")
    pull = actions.create(context.store, wanted.peer, wanted.match)
    return _announced(context, caller, "start", pull)


@router.get("")
def list_pulls(context: Here, _: Reader, limit: Limit = 50, cursor: Cursor = 0) -> PullPage:
    """Newest first."""
    found = queries.newest(context.store, limit + 1, cursor or None)
    shown = [pull_reports.shown(context.store, each) for each in found[:limit]]
    return PullPage(pulls=shown, next=found[limit - 1].number if len(found) > limit else None)


@router.get("/{id}")
def get_pull(context: Here, _: Reader, pull_id: PullId) -> Pull:
    """Its state and progress."""
    return pull_reports.shown(context.store, queries.pull(context.store, pull_id))


@router.get("/{id}/failures")
def list_pull_failures(
    context: Here, caller: Reader, pull_id: PullId, limit: Limit = 50, cursor: Cursor = 0
) -> FailurePage:
    """The studies that did not come whole, with each missing instance and the reason."""
    pull = queries.pull(context.store, pull_id)
    context.auditor.record_once(caller, "read-pull", pull.id)
    return pull_reports.failures(context.store, pull, limit, cursor)


@router.get("/{id}/studies.csv", response_class=StreamingResponse, responses=binary("text/csv"))
def export_pull(context: Here, caller: Reader, pull_id: PullId) -> StreamingResponse:
    """A row for each study: what the peer counts, what came, and what was compressed and delivered."""
    pull = queries.pull(context.store, pull_id)
    context.auditor.record(caller, "export-pull", pull.id)
    headers = {"Content-Disposition": f'attachment; filename="pacspress-pull-{pull.id[:8]}.csv"'}
    return StreamingResponse(_chunks(context.store, pull), media_type="text/csv", headers=headers)


@router.post("/{id}/pause")
def pause_pull(context: Here, caller: Admin, pull_id: PullId) -> Pull:
    """It stops fetching, across restarts too."""
    return _act(context, caller, actions.pause, pull_id)


@router.post("/{id}/resume")
def resume_pull(context: Here, caller: Admin, pull_id: PullId) -> Pull:
    """It goes on at once. One that has failed tries again what is missing."""
    return _act(context, caller, actions.resume, pull_id)


@router.post("/{id}/retry")
def retry_pull(context: Here, caller: Admin, pull_id: PullId) -> Pull:
    """Try again the studies that have failed so far."""
    return _act(context, caller, actions.retry, pull_id)


@router.post("/{id}/cancel")
def cancel_pull(context: Here, caller: Admin, pull_id: PullId) -> Pull:
    """End it for good. What has come stays, and goes on to its destinations."""
    return _act(context, caller, actions.cancel, pull_id)


def _act(
    context: Context, caller: Caller, action: Callable[[Store, str], records.Pull], pull_id: str
) -> Pull:
    return _announced(context, caller, action.__name__, action(context.store, pull_id))


def _announced(context: Context, caller: Caller, action: str, pull: records.Pull) -> Pull:
    context.auditor.record(caller, f"{action}-pull", pull.id)
    context.publisher.pull()
    return pull_reports.shown(context.store, pull)


def _chunks(store: Store, pull: records.Pull) -> Iterator[str]:
    yield BYTE_ORDER_MARK + csv_lines([COLUMNS])
    for batch in queries.reconciled(store, pull):
        yield csv_lines(map(_row, batch))


def _row(each: Reconciled) -> list[object]:
    cells = [
        *(getattr(each.study, name) for name in (*_STUDY_COLUMNS, *_COUNT_COLUMNS)),
        each.jobs[JobState.DONE],
        each.jobs[JobState.FAILED] + each.jobs[JobState.CANCELLED],
        " ".join(f"{name}:{state}={count}" for (name, state), count in sorted(each.deliveries.items())),
        " ".join(instance.sop_instance_uid for instance in each.missing),
    ]
    return [inert(cell) if isinstance(cell, str) else cell for cell in cells]
