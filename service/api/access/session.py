"""Logging a browser in and out."""

from typing import Annotated

from fastapi import APIRouter, Body, Request, Response
from pydantic import BaseModel, Field

from service.api.access import authentication
from service.api.access.auditing import Caller
from service.api.access.authentication import Anyone
from service.api.context import Here
from service.auth import tokens
from service.auth.tokens import Role

router = APIRouter(prefix="/api/v1/session", tags=["session"])


class Identity(BaseModel):
    name: str
    role: Role
    anonymous: bool = Field(description="With no login, where `require_login` is false.")

    @classmethod
    def of(cls, caller: Caller) -> "Identity":
        return cls(name=caller.name, role=caller.role, anonymous=caller.anonymous)


@router.get("")
def who_am_i(caller: Anyone) -> Identity:
    """The caller's name and role."""
    return Identity.of(caller)


@router.post("")
def log_in(
    context: Here,
    request: Request,
    response: Response,
    token: Annotated[str, Body(embed=True, max_length=1000)],
) -> Identity:
    """Trade a token for a cookie that lasts twelve hours."""
    digest = tokens.digest(token.strip())
    return _open(context, request, response, authentication.by_digest(context, request, digest), digest)


def log_in_by_link(context: Here, request: Request, response: Response, code: str) -> None:
    """Trade the code of a login link for a cookie."""
    digest = tokens.use_link(context.store, code) or ""
    caller = authentication.by_digest(context, request, digest, "this link has been used, or is too old")
    _open(context, request, response, caller, digest)


def _open(context: Here, request: Request, response: Response, caller: Caller, digest: str) -> Identity:
    session = tokens.open_session(context.store, digest)
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(authentication.COOKIE, session, tokens.SESSION_SECONDS, secure=secure, httponly=True)
    context.auditor.record(caller, "log-in", caller.name)
    return Identity.of(caller)


@router.delete("", status_code=204)
def log_out(context: Here, request: Request, response: Response) -> None:
    """End the cookie's session."""
    if session := request.cookies.get(authentication.COOKIE):
        tokens.close_session(context.store, session)
    response.delete_cookie(authentication.COOKIE)
