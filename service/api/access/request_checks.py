"""What every request must pass before its route: no foreign host, no other site, no oversized body."""

import re
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.api.problems import ProblemError
from service.config.endpoints import Http, is_loopback

_UPLOAD_PATHS, _STOW_PATH = ("/api/v1/jobs", "/api/v1/compress", "/api/v1/restore"), "/dicom-web/studies"
_MAX_OTHER_BODY_BYTES = 1 << 20
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-real-ip")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class RequestChecks:
    def __init__(self, app: ASGIApp, http: Http) -> None:
        self._app, self._http = app, http
        self._hosts = {_host_name(host) or host for host in http.allowed_hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        # A client whose base URL ends in a slash asks for //studies.
        scope["path"] = re.sub(r"^/+(dicom-web/|wado$)/*", r"/\1", scope["path"])
        try:
            headers = Headers(scope=scope)
            self._check_peer(scope, headers)
            self._check_site(scope, headers)
            _check_body(scope, headers)
        except ProblemError as problem:
            await problem.response()(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)

    def _check_peer(self, scope: Scope, headers: Headers) -> None:
        http, host = self._http, _host_name(headers.get("host", "localhost"))
        if scope.get("client") and not http.admits(scope["client"][0]):
            raise ProblemError(403, "this address is not in http.allowed_addresses")
        # With no login, a foreign name means that a web page has pointed it at this machine (DNS rebinding).
        any_name = http.needs_login and not self._hosts
        if not (any_name or is_loopback(host) or host in self._hosts):
            raise ProblemError(400, "the Host header names a host that is not in http.allowed_hosts")
        if not http.needs_login and any(name in headers for name in _PROXY_HEADERS):
            raise ProblemError(403, "the request came through a proxy, which needs http.require_login")

    def _check_site(self, scope: Scope, headers: Headers) -> None:
        origin, site = headers.get("origin", "").lower(), headers.get("sec-fetch-site", "none")
        if origin and {origin, "*"} & set(self._http.cors_origins):
            if "cookie" in headers and site != "same-origin" and not _is_own(origin, headers):
                del MutableHeaders(scope=scope)["cookie"]  # other sites bring a token, not the user's session
            return
        is_page = not scope["path"].startswith(("/api/", "/dicom-web/", "/wado"))
        if is_page and scope["method"] == "GET" and headers.get("sec-fetch-dest") == "document":
            return  # a link to the dashboard
        foreign_origin = origin and site != "same-origin" and not _is_own(origin, headers)
        if foreign_origin or site not in ("none", "same-origin"):
            raise ProblemError(403, "the request came from another site, which is not in http.cors_origins")


def _check_body(scope: Scope, headers: Headers) -> None:
    """Uploads count their own bytes. Anything else is read whole into memory, and so must be small."""
    if scope["path"] in _UPLOAD_PATHS or scope["path"].startswith(_STOW_PATH):
        return
    if int(headers.get("content-length", 0)) > _MAX_OTHER_BODY_BYTES:
        raise ProblemError(413, f"the body is larger than {_MAX_OTHER_BODY_BYTES >> 20} MB, the limit here")
    if "transfer-encoding" in headers:
        raise ProblemError(411, "the body needs a Content-Length here")


def _is_own(origin: str, headers: Headers) -> bool:
    return origin.partition("://")[2] == headers.get("host", "").lower()


def _host_name(header: str) -> str:
    try:
        return "" if "@" in header else urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""
