"""Who is calling, and whether they may."""

import base64
import hmac
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, Request, Security
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers

from service.api.access.auditing import Caller
from service.api.context import Context, Here
from service.api.problems import ProblemError
from service.auth import tokens
from service.auth.tokens import Role

COOKIE = "pacspress_session"
_WRONG = "the token is wrong, or has been revoked"
_MISSING = (
    "a token is needed: send Authorization: Bearer TOKEN, with the token in the data folder's "
    "admin-token file, or one from `pacspress token create`"
)
_BEARER = HTTPBearer(
    scheme_name="token",
    description="The token in the data folder's `admin-token`, or one from `pacspress token create`. "
    "It is also taken as the password of HTTP Basic.",
    auto_error=False,
)


def identify(context: Context, request: Request) -> Caller | None:
    """None if a login is needed and there is none. A wrong token is an error even where none is needed."""
    if header := request.headers.get("authorization"):
        return by_digest(context, request, tokens.digest(_secret(header)))
    session = request.cookies.get(COOKIE)
    digest = session and tokens.token_of_session(context.store, session)
    if caller := digest and _holder(context, request, digest):
        return caller
    return None if context.config.http.needs_login else Caller("local", Role.ADMIN, _address(request), True)


def by_digest(context: Context, request: Request, digest: str, mistake: str = _WRONG) -> Caller:
    """Return the holder of the token with this digest. If there is none, audit that and raise 401."""
    caller = _holder(context, request, digest)
    if caller is None:
        context.auditor.wrong_tokens.note(_address(request), _route(request))
        raise _unauthorised(request, mistake)
    return caller


def needing(role: Role | None) -> Callable[..., Caller]:
    def check(context: Here, request: Request, _: Annotated[object, Security(_BEARER)]) -> Caller:
        caller = identify(context, request)
        if caller is None:
            raise _unauthorised(request, _MISSING)
        if role and not caller.role.covers(role):
            context.auditor.record_once(caller, "denied", _route(request))
            raise ProblemError(403, f"this needs the {role} role, and the token has {caller.role}")
        return caller

    return check


Anyone = Annotated[Caller, Depends(needing(None))]
Uploader = Annotated[Caller, Depends(needing(Role.UPLOAD))]
Reader = Annotated[Caller, Depends(needing(Role.READ))]
Admin = Annotated[Caller, Depends(needing(Role.ADMIN))]


def _holder(context: Context, request: Request, digest: str) -> Caller | None:
    configured = context.config.http.admin_token
    if configured and hmac.compare_digest(digest, tokens.digest(configured.get_secret_value())):
        return Caller(tokens.ADMIN, Role.ADMIN, _address(request))
    own = tokens.admin(context.store)
    found = [own] if own and hmac.compare_digest(digest, own.sha256) else tokens.listed(context.store, digest)
    return Caller(found[0].name, found[0].role, _address(request)) if found else None


def _secret(header: str) -> str:
    scheme, _, value = header.partition(" ")
    if scheme.lower() != "basic":
        return value.strip()
    try:
        return base64.b64decode(value).decode().partition(":")[2]
    except ValueError:
        return ""


def _address(request: Request) -> str:
    return request.client.host.removeprefix("::ffff:") if request.client else ""


def _route(request: Request) -> str:
    """As it is declared, and so with nothing that the caller wrote."""
    return f"{request.method} {request.scope['route'].path}"


def _unauthorised(request: Request, detail: str) -> ProblemError:
    """Many DICOMweb clients send a password only once Basic is offered.

    Elsewhere it would put the browser's own dialog over the dashboard. Each challenge has its own line,
    since some clients read only the first of a line.
    """
    challenges = [b'Bearer realm="pacspress"']
    if request.scope["route"].path.startswith(("/dicom-web", "/wado")):
        challenges.append(b'Basic realm="pacspress", charset="UTF-8"')
    return ProblemError(401, detail, Headers(raw=[(b"www-authenticate", each) for each in challenges]))
