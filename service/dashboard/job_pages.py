"""The list of jobs, and each job's own page."""

from contextlib import suppress
from dataclasses import fields
from datetime import date, datetime, time, timedelta
from typing import Any
from urllib.parse import quote

from fastapi import Response
from pydantic import TypeAdapter, ValidationError

from service.api.access.auditing import Caller
from service.api.access.authentication import Admin, Reader
from service.api.context import Context, Here, JobId
from service.api.problems import ProblemError
from service.api.rest import attributes, custody, jobs, models, studies
from service.api.rest.jobs import Cursor, Filters
from service.dashboard.pages import Visit, Visiting, page_router
from workers.catalog import reading
from workers.catalog.index import patients
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import State
from workers.forwarding.records import DeliveryState
from workers.jobs.records import JobState
from workers.pipeline.models.options import explain
from workers.pipeline.profiles import AUTO
from workers.reporting import statistics

router = page_router()

_FILTERS = TypeAdapter(Filters)
_DAYS = {"from": ("since", 0), "to": ("until", 1)}
_MAX_RUNS = 12


@router.get("/jobs")
def jobs_page(
    context: Here, visit: Visiting, caller: Reader, group: str = "", cursor: Cursor = None
) -> Response:
    query = _api_query(visit)
    try:
        filters = _FILTERS.validate_python(query)
    except ValidationError as error:
        raise ProblemError(422, explain(error, "filter")) from None
    listing = studies.list_studies if group == "study" else jobs.list_jobs
    choices = {
        "state": list(JobState),
        "modality": statistics.modalities(context.store),
        "profile": [name for name in context.config.profile_names if name != AUTO],
        "sender": statistics.recent_values(context.store, "sender"),
        "delivery": list(DeliveryState),
    }
    page = listing(context, caller, filters, cursor=cursor)
    rows = page.studies if isinstance(page, studies.StudyPage) else page.jobs
    known = _of_studies(context, {row.study_instance_uid for row in rows})
    if known["patients"] is not None and group != "study":
        known["patients"] = patients.of_instances(context.store, [getattr(row, "id", "") for row in rows])
    return visit.show("jobs.html", page=page, grouped=group == "study", query=query, choices=choices, **known)


@router.get("/jobs/{id}")
def job_page(context: Here, visit: Visiting, caller: Reader, job_id: JobId) -> Response:
    found = []
    for file in context.job(job_id).instance.files:  # so that the page can tell of any damage
        with suppress(DamagedError):
            reading.checked(context.store, file)
    job = jobs.get_job(context, caller, job_id)
    with suppress(ProblemError, GoneError):  # the rest of the page is still true once the files are gone
        found = attributes.get_attributes(context, caller, job_id).attributes
    base = context.job(job_id).base_profile
    runs, known = runs_of(context, caller, job), _of_studies(context, {job.study_instance_uid})
    conflicts = Filters(search=job.sop_instance_uid, instance_state=State.CONFLICT)
    known["has_conflict"] = job.instance_state.answers and bool(
        jobs.list_jobs(context, caller, conflicts, 1).jobs
    )
    return visit.show("job.html", job=job, base=base, attributes=found, runs=runs, **known)


@router.get("/trash")
def trash_page(context: Here, visit: Visiting, caller: Admin) -> Response:
    return visit.show("trash.html", entries=custody.list_trash(context, caller).entries)


def _of_studies(context: Context, uids: set[str]) -> dict[str, Any]:
    """Their patients and their links to the site's viewer. Each is None where the site has not set it."""
    url, by_patient = context.config.http.viewer_url, context.config.store.index_patients
    found = patients.of_studies(context.store, uids) if url or by_patient else {}
    links = {uid: url.replace("{study}", quote(uid, safe="")) for uid in found} if url else None
    days = context.config.store.trash_days
    trash_note = f"It can be restored from the trash for {days:g} days." if days else "This cannot be undone."
    return {"patients": found if by_patient else None, "viewer_links": links, "trash_note": trash_note}


def runs_of(context: Context, caller: Caller, job: models.Job) -> list[models.Job]:
    """The newest jobs of the same original, this one perhaps among them."""
    found = jobs.list_jobs(context, caller, Filters(search=job.sop_instance_uid), _MAX_RUNS).jobs
    return [each for each in found if each.original_sha256 == job.original_sha256]


def _api_query(visit: Visit) -> dict[str, Any]:
    """The form's values under the API's names. Its days are whole, and in the visitor's time zone."""
    given = {key: value for key, value in visit.request.query_params.items() if value}
    query = {field.name: given[field.name] for field in fields(Filters) if field.name in given}
    for key, (name, days) in _DAYS.items():
        if key in given:
            try:
                day = date.fromisoformat(given[key]) + timedelta(days)
            except (ValueError, OverflowError):
                raise ProblemError(422, f"filter {key}: it is no date of the form 2025-12-31") from None
            query[name] = datetime.combine(day, time(), visit.zone).isoformat()
    return query
