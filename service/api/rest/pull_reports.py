"""Pulls, as the API, the dashboard and the command line show them."""

from datetime import datetime

from pydantic import Field

from service.api.rest.models import Shown
from workers.catalog.store import Store
from workers.net import peers
from workers.pulls import queries, records
from workers.pulls.records import PullState


class Pull(Shown):
    id: str
    peer: str
    match: dict[str, str]
    state: PullState = Field(description="`done` only if every instance of every study has come.")
    searching: bool = Field(description="More studies may yet be found.")
    studies: int = Field(description="Found at the peer.")
    studies_done: int
    studies_failed: int
    studies_compressing: int = Field(description="Fetched, with jobs that have not ended.")
    instances: int = Field(
        description="As the peer counts them. If its answers have no counts, this grows study by study."
    )
    received: int = Field(description="Those that have come, now or before.")
    already_held: int = Field(description="Those of `received` that were here before the pull.")
    failed: int = Field(description="Those that did not come.")
    input_bytes: int = Field(description="Of the studies whose jobs have ended, as received.")
    output_bytes: int = Field(description="Their results.")
    saved_bytes: int
    seconds_left: float | None = Field(description="At the rate since it last began to run.")
    waiting: str | None = Field(description="Which limit holds it back.")
    error: str | None = Field(description="Why it failed, or why its peer cannot be used just now.")
    warnings: list[str] = Field(description="Why the studies found may not be all.")
    destinations: list[str] = Field(description="Where its instances go, unless their rule names others.")
    created_at: datetime
    finished_at: datetime | None


class MissingInstance(Shown):
    series_instance_uid: str
    sop_instance_uid: str
    reason: str


class FailedStudy(Shown):
    study_instance_uid: str
    study_date: str
    accession_number: str
    instances: int
    received: int
    failed: int
    reason: str
    missing: list[MissingInstance] = Field(
        description="Fewer than `failed` if the peer does not list them all."
    )


class FailurePage(Shown):
    studies: list[FailedStudy]
    next: int | None = Field(description="The `cursor` for the next page; null on the last.")


def shown(store: Store, pull: records.Pull) -> Pull:
    peer = store.settings.peers.get(pull.peer)
    derived = {
        "match": pull.match_keys,
        "saved_bytes": pull.input_bytes - pull.output_bytes,
        "seconds_left": _seconds_left(store, pull),
        "warnings": pull.search.warnings,
        "destinations": peers.onward(pull.peer, peer, store.settings.destinations) if peer else [],
    }
    return Pull.model_validate(vars(pull) | derived)


def failures(store: Store, pull: records.Pull, limit: int, cursor: int = 0) -> FailurePage:
    found = queries.failures(store, pull, limit + 1, cursor)
    studies = [
        FailedStudy.model_validate(vars(study) | {"missing": list(map(vars, missing))})
        for study, missing in found[:limit]
    ]
    return FailurePage(studies=studies, next=found[limit - 1][0].number if len(found) > limit else None)


def _seconds_left(store: Store, pull: records.Pull) -> float | None:
    settled = pull.studies_done + pull.studies_failed
    since = settled - pull.studies_settled_before
    if pull.state is not PullState.RUNNING or pull.resumed_at is None or since <= 0:
        return None
    return round((store.database.now() - pull.resumed_at) / since * (pull.studies - settled), 1)
