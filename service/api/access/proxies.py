"""The URL by which a client reached us, where a reverse proxy stands in between.

The headers need no trust: they shape only the links in the answer to whoever sent them.
"""

import re

from fastapi import Request
from python_multipart.multipart import parse_options_header

_HOST = re.compile(r"([\w.-]+|\[[0-9A-Fa-f:.]+\])(:\d{1,5})?", re.ASCII)
_PREFIX = re.compile(r"(/[\w.~%-]+)*", re.ASCII)
_DEFAULT_PORTS = {"http": "80", "https": "443"}


def public_url(request: Request) -> str:
    """With no slash at its end. `Forwarded` (RFC 7239) goes before the `X-Forwarded-` headers."""

    def first(header: str) -> str:  # each proxy appends its own, so the first is the client's view
        return request.headers.get(header, "").partition(",")[0].strip()

    forwarded = parse_options_header(f"forwarded; {first('forwarded')}")[1]
    scheme = (forwarded.get(b"proto", b"").decode("latin-1") or first("x-forwarded-proto")).lower()
    scheme = scheme if scheme in _DEFAULT_PORTS else request.url.scheme
    named = forwarded.get(b"host", b"").decode("latin-1") or first("x-forwarded-host")
    host = named if _HOST.fullmatch(named) else request.url.netloc
    port = first("x-forwarded-port") or _omitted_port(request)
    if port != _DEFAULT_PORTS[scheme] and _HOST.fullmatch(f"{host}:{port}"):
        host = f"{host}:{port}"
    prefix = first("x-forwarded-prefix").rstrip("/")
    return f"{scheme}://{host}{prefix if _PREFIX.fullmatch(prefix) else ''}"


def _omitted_port(request: Request) -> str:
    """dicomweb-client leaves the port out of its Host header, and then follows the URIs that it is given."""
    is_direct = not any("forwarded" in name for name in request.headers)
    may_omit = request.headers.get("user-agent", "").startswith("python-requests/")
    return str(request.scope["server"][1]) if is_direct and may_omit and request.scope.get("server") else ""
