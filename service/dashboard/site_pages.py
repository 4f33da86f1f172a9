"""The overview, the destinations, the pulls, and the page for trying a profile."""

from typing import Annotated

from fastapi import Query, Response
from fastapi.responses import RedirectResponse

from service.api.access.authentication import Anyone, Reader, Uploader
from service.api.context import Here
from service.api.monitoring import overview
from service.api.monitoring.savings import Period
from service.api.problems import ProblemError
from service.api.rest import destinations, jobs, pulls, site
from service.api.rest.pulls import Cursor, PullId
from service.dashboard import fields
from service.dashboard.job_pages import runs_of
from service.dashboard.pages import Visiting, page_router
from workers.net.retrieval import matching

router = page_router()


@router.get("/")
def overview_page(context: Here, visit: Visiting, caller: Anyone, period: Period = Period.DAY) -> Response:
    if not visit.may("read"):
        return RedirectResponse("/try", 303)
    return visit.show(
        "overview.html",
        overview=overview.get_overview(context, caller, period, visit.zone.key),
        latest=jobs.list_jobs(context, caller, jobs.Filters(), 6).jobs,
        config=context.config,
    )


@router.get("/destinations")
def destinations_page(context: Here, visit: Visiting, caller: Reader) -> Response:
    found = destinations.list_destinations(context, caller)
    return visit.show("destinations.html", destinations=found.destinations)


@router.get("/try")
def try_page(
    context: Here, visit: Visiting, caller: Uploader, job_id: Annotated[str, Query(alias="job")] = ""
) -> Response:
    if job_id and not visit.may("admin"):
        raise ProblemError(403, "running a stored original again needs the admin role")
    job = jobs.get_job(context, caller, job_id) if job_id else None
    if job and not job.has_original:
        raise ProblemError(410, "the job's original has been deleted by the retention rule")
    return visit.show(
        "try.html",
        job=job,
        runs=runs_of(context, caller, job) if job else [],
        profiles=site.list_profiles(context, caller).profiles,
        fields=fields.option_fields(),
        has_destinations=bool(context.config.destinations),
    )


_PULLS_SHOWN, _FAILURES_SHOWN = 20, 25


@router.get("/pulls")
def pulls_page(context: Here, visit: Visiting, caller: Reader, cursor: Cursor = 0) -> Response:
    page = pulls.list_pulls(context, caller, _PULLS_SHOWN, cursor)
    return visit.show("pulls.html", page=page, peers=list(context.config.peers), keywords=matching.KEYWORDS)


@router.get("/pulls/{id}")
def pull_page(
    context: Here, visit: Visiting, caller: Reader, pull_id: PullId, cursor: Cursor = 0
) -> Response:
    return visit.show(
        "pull.html",
        pull=pulls.get_pull(context, caller, pull_id),
        failures=pulls.list_pull_failures(context, caller, pull_id, _FAILURES_SHOWN, cursor),
    )
