"""What all pages share: the templates, the visitor's settings, and errors as pages."""

import os
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from datetime import datetime
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote, urlencode
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from starlette.types import Scope

from service.api.access.auditing import Caller
from service.api.access.authentication import Anyone
from service.api.monitoring.overview import zone_named
from service.api.problems import ProblemError, problem_of
from service.auth.tokens import Role
from service.dashboard import charts, fields, formats, job_summary
from service.intake import statuses
from workers import VERSION

_FORESEEN: tuple[type[Exception], ...] = (ProblemError, RequestValidationError, *statuses.FORESEEN)
_FOLDER = Path(__file__).parent
_TEMPLATES = Environment(
    loader=FileSystemLoader(_FOLDER / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update({each.__name__: each for each in (*formats.FILTERS, fields.as_text)})
_TEMPLATES.globals.update(version=VERSION, charts=charts, job_summary=job_summary)


@dataclass(frozen=True)
class Visit:
    """One request for a page. The templates know it as `visit`."""

    request: Request
    caller: Caller | None = None

    @property
    def zone(self) -> ZoneInfo:
        """The browser's, which a script leaves in a cookie."""
        return zone_named(unquote(self.request.cookies.get("pacspress_zone", "UTC"))[:64]) or ZoneInfo("UTC")

    @property
    def theme(self) -> str:
        chosen = self.request.cookies.get("pacspress_theme", "")
        return chosen if chosen in ("light", "dark") else "auto"

    def may(self, role: str) -> bool:
        return self.caller is not None and self.caller.role.covers(Role(role))

    def local(self, when: datetime) -> datetime:
        return when.astimezone(self.zone)

    def link(self, path: str | None = None, **changes: str | None) -> str:
        """This page's address with its query changed. None, like an empty value, drops a key."""
        query = {key: value for key, value in ({**self.request.query_params} | changes).items() if value}
        return (path or self.request.url.path) + (f"?{urlencode(query)}" if query else "")

    def show(self, template: str, status: int = 200, **values: object) -> HTMLResponse:
        return HTMLResponse(_TEMPLATES.get_template(template).render(visit=self, **values), status)


def _visit(request: Request, caller: Anyone) -> Visit:
    request.state.caller = caller
    return Visit(request, caller)


Visiting = Annotated[Visit, Depends(_visit)]


class PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_or_explain(request: Request) -> Response:
            try:
                return await handle(request)
            except _FORESEEN as error:
                return _explained(request, problem_of(error))

        return handle_or_explain


def _explained(request: Request, problem: ProblemError) -> Response:
    visit = Visit(request, getattr(request.state, "caller", None))
    if problem.status == HTTPStatus.UNAUTHORIZED:
        page = visit.show("login.html", problem.status, back=visit.link(), mistake=None)
    else:
        title = HTTPStatus(problem.status).phrase
        page = visit.show("error.html", problem.status, title=title, problem=problem)
    page.headers.update(problem.headers or {})
    return page


def page_router() -> APIRouter:
    return APIRouter(route_class=PageRoute, include_in_schema=False, default_response_class=HTMLResponse)


class Assets(StaticFiles):
    """Styles and scripts. They hold nothing of the site's, so they need no login and may be cached."""

    def __init__(self) -> None:
        super().__init__(directory=_FOLDER / "static")

    def file_response(
        self,
        full_path: str | os.PathLike[str],
        stat_result: os.stat_result,
        scope: Scope,
        status_code: int = 200,
    ) -> Response:
        response = super().file_response(full_path, stat_result, scope, status_code)
        response.headers["Cache-Control"] = "no-cache"
        return response
