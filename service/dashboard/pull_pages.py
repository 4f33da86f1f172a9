"""The pulls, and each one's page."""

from fastapi import Response

from service.api.access.authentication import Reader
from service.api.context import Here
from service.api.rest import pulls
from service.api.rest.pulls import Cursor, PullId
from service.dashboard.pages import Visiting, page_router
from workers.net.retrieval import matching

router = page_router()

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
