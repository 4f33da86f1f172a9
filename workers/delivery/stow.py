"""A DICOMweb service as a destination (STOW-RS, PS3.18 10.5)."""

import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import httpx

from workers.delivery.base import Answer, Parcel, UnreachableError, Verdict, tls_context
from workers.delivery.settings import Destination

_CHUNK_BYTES = 1 << 20
_FAILED_INSTANCES, _FAILURE_REASON = "00081198", "00081197"
_SYNTAX_NOT_SUPPORTED = 0xC122
_MISCONFIGURED = (401, 403, 404, 405, 407)


class Stow:
    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        path = destination.parts.path.rstrip("/").removesuffix("/studies")
        self._url = destination.parts._replace(path=f"{path}/studies").geturl()
        self._client: httpx.Client | None = None

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        """HTTP has no negotiation, so each is tried in turn."""
        return list(syntaxes)

    def send(self, parcel: Parcel) -> Answer:
        boundary = uuid.uuid4().hex
        head = f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n".encode()
        tail = f"\r\n--{boundary}--\r\n".encode()

        def body() -> Iterator[bytes]:
            yield head
            with parcel.path.open("rb") as file:
                yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
            yield tail

        headers = {
            "Content-Type": f'multipart/related; type="application/dicom"; boundary={boundary}',
            "Content-Length": str(len(head) + parcel.path.stat().st_size + len(tail)),
        }
        return _judge(self._request("POST", headers=headers, content=body()))

    def echo(self) -> None:
        """Asks for one study. A server that only stores refuses that, which also shows that it is there."""
        status = self._request("GET", params={"limit": 1}).status_code
        if status >= 300 and status not in (400, 405, 501):
            raise UnreachableError(f"it answered HTTP {status}")

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def _request(self, method: str, **arguments: Any) -> httpx.Response:
        if self._client is None:
            headers = {"Accept": "application/dicom+json"}
            if secret := self._destination.authorization:
                headers["Authorization"] = secret.get_secret_value()
            verify = tls_context(self._destination) if self._url.startswith("https") else False
            timeout = self._destination.timeout_seconds
            self._client = httpx.Client(headers=headers, verify=verify, timeout=timeout, trust_env=False)
        try:
            return self._client.request(method, self._url, **arguments)
        except httpx.HTTPError as error:
            raise UnreachableError(f"the request failed: {error or type(error).__name__}") from error


def _judge(response: httpx.Response) -> Answer:
    code, status = response.status_code, str(response.status_code)
    try:
        report = response.json()
        failed = (report[0] if isinstance(report, list) else report).get(_FAILED_INSTANCES, {}).get("Value")
        reason = int(failed[0].get(_FAILURE_REASON, {}).get("Value", [0])[0]) if failed else None
    except (ValueError, LookupError, AttributeError, TypeError):
        report = reason = None
    # 202 means "some were stored", and a login page says 200: neither is proof without a report.
    is_page = "html" in response.headers.get("Content-Type", "")
    if reason is None and ((code == 200 and not is_page) or (code == 202 and report)):
        return Answer(Verdict.TAKEN, status)
    detail = f"it answered HTTP {code}" + (f", with failure reason {reason:04X}" if reason else "")
    if code == 415 or reason == _SYNTAX_NOT_SUPPORTED:
        return Answer(Verdict.TRY_ANOTHER_SYNTAX, status, detail)
    out_of_resources = reason is not None and reason >> 8 == 0xA7
    final = reason is not None or (400 <= code < 500 and code not in (408, 429, *_MISCONFIGURED))
    return Answer(Verdict.REFUSED if final and not out_of_resources else Verdict.TRY_LATER, status, detail)
