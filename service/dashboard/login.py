"""Logging in and out with plain forms."""

import re
from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.responses import RedirectResponse

from service.api.access import authentication, session
from service.api.context import Here
from service.api.problems import ProblemError
from service.dashboard.pages import Visit, page_router

router = page_router()

_OWN_PAGE = re.compile(r"/((jobs(/\w+)?|try|destinations))?(\?[\w%+=&.~-]*)?", re.ASCII)


@router.get("/login")
def login_page(context: Here, request: Request, code: str = "") -> Response:
    """Show the form, or follow the login link that `serve` printed."""
    if not code:
        return Visit(request).show("login.html", back="/", mistake=None)
    onward = RedirectResponse("/", 303)
    try:
        session.log_in_by_link(context, request, onward, code)
    except ProblemError as problem:
        if authentication.identify(context, request) is None:  # or else this browser has used the link
            return Visit(request).show("login.html", problem.status, back="/", mistake=problem.detail)
    return onward


@router.post("/login")
def log_in(
    context: Here,
    request: Request,
    token: Annotated[str, Form(max_length=1000)] = "",
    back: Annotated[str, Form()] = "/",
) -> Response:
    onward = RedirectResponse(back if _OWN_PAGE.fullmatch(back) else "/", 303)
    try:
        session.log_in(context, request, onward, token)
    except ProblemError as problem:
        return Visit(request).show("login.html", problem.status, back=back, mistake=problem.detail)
    return onward


@router.post("/logout")
def log_out(context: Here, request: Request) -> Response:
    onward = RedirectResponse("/login", 303)
    session.log_out(context, request, onward)
    return onward
