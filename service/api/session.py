"""Logging a browser in and out."""

from typing import Annotated

from fastapi import APIRouter, Body, Request, Response
from pydantic import BaseModel, Field

from service.api import access
from service.api.access import Anyone
from service.api.context import Here
from service.api.trail import Caller
from workers.jobs import tokens
from workers.jobs.tokens import Role

router = APIRouter(prefix="/api/v1/session", tags=["session"])


class Identity(BaseModel):
    name: str
    role: Role
    anonymous: bool = Field(description="On loopback, with no login.")

    @classmethod
    def of(cls, caller: Caller) -> "Identity":
        return cls(name=caller.name, role=caller.role, anonymous=caller.anonymous)


@router.get("")
def who_am_i(caller: Anyone) -> Identity:
    return Identity.of(caller)


@router.post("")
def log_in(
    context: Here,
    request: Request,
    response: Response,
    token: Annotated[str, Body(embed=True, max_length=1000)],
) -> Identity:
    """Trade a token for a cookie that lasts twelve hours."""
    caller = access.by_token(context, request, token.strip())
    session = tokens.open_session(context.store, tokens.digest(token.strip()))
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(access.COOKIE, session, tokens.SESSION_SECONDS, secure=secure, httponly=True)
    context.trail.note(caller, "log-in", caller.name)
    return Identity.of(caller)


@router.delete("", status_code=204)
def log_out(context: Here, request: Request, response: Response) -> None:
    if session := request.cookies.get(access.COOKIE):
        tokens.close_session(context.store, session)
    response.delete_cookie(access.COOKIE)
