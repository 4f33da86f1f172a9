"""The HTTP client for a DICOMweb service, and its credentials."""

import time
from urllib.parse import quote_plus

import httpx

from workers.net.transport import MARK_HEADER, SOCKET_OPTIONS, OwnSiteError, UnreachableError, tls_context
from workers.settings.remote import RemoteSystem


def http_client(remote: RemoteSystem, own_mark: str) -> httpx.Client:
    """Make the client. Raises `UnreachableError`. Its requests raise `OwnSiteError` if they reach us."""

    def require_other_site(response: httpx.Response) -> None:
        if (
            response.status_code == httpx.codes.LOOP_DETECTED
            and response.headers.get(MARK_HEADER) == own_mark
        ):
            raise OwnSiteError

    urls = (remote.url.lower(), remote.oauth_token_url or "")
    verify = tls_context(remote) if any(url.startswith("https") for url in urls) else False
    proxy = remote.proxy.get_secret_value() if remote.proxy else None
    return httpx.Client(
        transport=httpx.HTTPTransport(
            verify=verify, proxy=proxy, trust_env=False, socket_options=SOCKET_OPTIONS
        ),
        headers={"Accept": "application/dicom+json"} | ({MARK_HEADER: own_mark} if own_mark else {}),
        event_hooks={"response": [require_other_site]},
        timeout=remote.timeout_seconds,
        trust_env=False,
    )


def studies_url(remote: RemoteSystem, below: str = "") -> str:
    root = remote.parts.path.rstrip("/").removesuffix("/studies")
    return remote.parts._replace(path=f"{root}/studies{below}").geturl()


_RENEW_AT_SHARE = 0.8
"""Of a token's lifetime, so that it does not run out during a request."""
_ASSUMED_LIFETIME_SECONDS = 3600


class Credentials:
    """Makes the Authorization header: fixed, from a token file, or by OAuth 2.0."""

    def __init__(self, destination: RemoteSystem) -> None:
        self._destination = destination
        self._access_token = ""
        self._renew_at = 0.0

    def headers(self, client: httpx.Client) -> dict[str, str]:
        """Raises `UnreachableError`."""
        destination = self._destination
        if destination.token_file:
            try:
                token = destination.token_file.read_text("utf-8-sig", "replace").strip()
            except OSError as error:
                raise UnreachableError(f"its token_file cannot be read: {error.strerror}") from error
            return _header(token if " " in token else f"Bearer {token}", "its token_file")
        if destination.oauth_token_url:
            if time.monotonic() >= self._renew_at:
                self._fetch_token(client, destination.oauth_token_url)
            return _header(f"Bearer {self._access_token}", "the answer of oauth_token_url")
        fixed = destination.authorization
        return _header(fixed.get_secret_value(), "its authorization setting") if fixed else {}

    def discard_token(self) -> None:
        self._renew_at = 0

    def _fetch_token(self, client: httpx.Client, url: str) -> None:
        """The client credentials grant (RFC 6749 4.4), with HTTP Basic as 2.3.1 has it."""
        destination, secret = self._destination, self._destination.oauth_client_secret
        login = (
            quote_plus(destination.oauth_client_id or ""),
            quote_plus(secret.get_secret_value() if secret else ""),
        )
        form = {"grant_type": "client_credentials"}
        form |= {"scope": destination.oauth_scope} if destination.oauth_scope else {}
        form |= {"audience": destination.oauth_audience} if destination.oauth_audience else {}
        try:
            response = client.post(url, data=form, auth=login, headers={"Accept": "application/json"})
        except httpx.HTTPError as error:
            raise UnreachableError(
                f"oauth_token_url cannot be reached: {error or type(error).__name__}"
            ) from error
        if not response.is_success:
            raise UnreachableError(
                f"oauth_token_url answered HTTP {response.status_code}; check the client's id and secret"
            )
        try:
            grant = response.json()
            self._access_token = str(grant["access_token"])
            lifetime = float(grant.get("expires_in") or _ASSUMED_LIFETIME_SECONDS)
        except (ValueError, LookupError, TypeError) as error:
            raise UnreachableError("oauth_token_url answered without an access token") from error
        self._renew_at = time.monotonic() + _RENEW_AT_SHARE * lifetime


def _header(value: str, source: str) -> dict[str, str]:
    """Checked here, because httpx would quote the secret in its error."""
    if not (value.isascii() and value.isprintable()) or value.endswith("Bearer "):
        raise UnreachableError(f"{source} is empty, or not one line of ASCII")
    return {"Authorization": value.strip()}
