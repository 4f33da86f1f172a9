"""The HTTP client for a DICOMweb service."""

import httpx

from workers.net.transport import SOCKET_OPTIONS, tls_context
from workers.settings.remote import RemoteSystem


def http_client(remote: RemoteSystem) -> httpx.Client:
    """Raises `UnreachableError`."""
    urls = (remote.url.lower(), remote.oauth_token_url or "")
    verify = tls_context(remote) if any(url.startswith("https") for url in urls) else False
    return httpx.Client(
        transport=httpx.HTTPTransport(verify=verify, trust_env=False, socket_options=SOCKET_OPTIONS),
        headers={"Accept": "application/dicom+json"},
        timeout=remote.timeout_seconds,
        trust_env=False,
    )


def studies_url(remote: RemoteSystem, below: str = "") -> str:
    root = remote.parts.path.rstrip("/").removesuffix("/studies")
    return remote.parts._replace(path=f"{root}/studies{below}").geturl()
