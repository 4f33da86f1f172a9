"""The STOW-RS user agent (PS3.18 10.5)."""

import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from workers.codecs import syntaxes
from workers.net import statuses
from workers.net.dicomweb import reply
from workers.net.dicomweb.client import Credentials, http_client, studies_url
from workers.net.statuses import Action, Response
from workers.net.transport import OnProgress, OutboundFile, UnreachableError
from workers.settings.remote import Destination

_CHUNK_BYTES = 128 << 10
_MAX_REPLY_BYTES = 1 << 20
_MAX_RETRY_AFTER_SECONDS = 3600
_LOST_MIDWAY = (
    httpx.ReadError,
    httpx.WriteError,
    httpx.ReadTimeout,
    httpx.WriteTimeout,
    httpx.RemoteProtocolError,
)


@dataclass(frozen=True)
class _HttpResponse:
    code: int
    headers: Mapping[str, str]
    body: bytes


class _Multipart:
    """The body of a request for one instance. It can be sent more than once."""

    def __init__(self, file: OutboundFile, on_progress: OnProgress, *, names_syntax: bool) -> None:
        self._path, self._on_progress = file.path, on_progress
        boundary = uuid.uuid4().hex
        syntax = "".join(each for each in file.transfer_syntax if each in "0123456789.")
        kind = f"application/dicom; transfer-syntax={syntax}" if names_syntax else "application/dicom"
        self._head = f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode()
        self._tail = f"\r\n--{boundary}--\r\n".encode()
        self.headers = {
            "Content-Type": f'multipart/related; type="application/dicom"; boundary={boundary}',
            "Content-Length": str(len(self._head) + file.path.stat().st_size + len(self._tail)),
        }

    def __iter__(self) -> Iterator[bytes]:
        yield self._head
        with self._path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk
                self._on_progress()
        yield self._tail


class StowClient:
    last_resort: tuple[str, ...] = (syntaxes.IMPLICIT_LITTLE, syntaxes.EXPLICIT_BIG)
    """PS3.18 8.7.3 bars them from the web services."""

    def __init__(
        self, destination: Destination, on_progress: OnProgress = lambda: None, own_mark: str = ""
    ) -> None:
        self._destination, self._on_progress, self._own_mark = destination, on_progress, own_mark
        self._url = studies_url(destination)
        self._credentials = Credentials(destination)
        self._client: httpx.Client | None = None
        self._takes_named_syntax: bool | None = None

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        """HTTP has no negotiation, so each is tried in turn."""
        return list(syntaxes)

    def send(self, file: OutboundFile) -> Response:
        """A part names its syntax (PS3.18 8.7.3.5), unless the server takes only the bare media type."""
        try:
            response, said = self._post(file, names_syntax=self._takes_named_syntax is not False)
            if self._takes_named_syntax is None and said.is_listed:
                self._takes_named_syntax = True
            elif self._takes_named_syntax is None and _may_object_to_part(response, said):
                response, said = self._post(file, names_syntax=False)
                self._takes_named_syntax = False if said.is_listed else None
        except UnreachableError as error:
            if isinstance(error.__cause__, _LOST_MIDWAY):
                return Response(Action.ABORTED, None, str(error))
            raise
        return _interpret(response, said, self._destination)

    def echo(self) -> None:
        """Asks for one study. A server that only stores refuses that, which also shows that it is there."""
        response = self._request("GET", {}, params={"limit": 1})
        if response.code >= 300 and response.code not in (400, 405, 501):
            raise _suspension(response)

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def _post(self, file: OutboundFile, *, names_syntax: bool) -> tuple[_HttpResponse, reply.Reply]:
        body = _Multipart(file, self._on_progress, names_syntax=names_syntax)
        response = self._request("POST", body.headers, content=body)
        return response, reply.read(response.body, file.sop_instance_uid)

    def _request(self, method: str, headers: dict[str, str], **arguments: Any) -> _HttpResponse:
        """After 401, once more if there is a newer token."""
        client = self._connect()
        used = self._credentials.headers(client)
        response = self._exchange(client, method, headers | used, arguments)
        if response.code == httpx.codes.UNAUTHORIZED:
            self._credentials.discard_token()
            if (newer := self._credentials.headers(client)) != used:
                return self._exchange(client, method, headers | newer, arguments)
        return response

    def _exchange(
        self, client: httpx.Client, method: str, headers: dict[str, str], arguments: dict[str, Any]
    ) -> _HttpResponse:
        self._on_progress()
        try:
            with client.stream(method, self._url, headers=headers, **arguments) as response:
                return _HttpResponse(response.status_code, response.headers, _limited(response.iter_bytes()))
        except httpx.ProtocolError as error:  # its message quotes the peer
            raise UnreachableError("it closed the connection, or its answer is not HTTP") from error
        except httpx.HTTPError as error:
            way = " through its proxy" if self._destination.proxy else ""
            raise UnreachableError(f"the request{way} failed: {error or type(error).__name__}") from error

    def _connect(self) -> httpx.Client:
        if self._client is None:
            self._client = http_client(self._destination, self._own_mark)
        return self._client


def _limited(chunks: Iterable[bytes]) -> bytes:
    body = b""
    for chunk in chunks:
        if len(body := body + chunk) > _MAX_REPLY_BYTES:
            break
    return body


def _may_object_to_part(response: _HttpResponse, said: reply.Reply) -> bool:
    """Orthanc 1.10 passes over a part whose type has a parameter, and answers 200 with empty lists."""
    return said.is_ignored or (response.code in (400, 415) and said.failure_reason is None)


def _interpret(response: _HttpResponse, said: reply.Reply, destination: Destination) -> Response:
    status = str(response.code)
    row, answered = statuses.look_up(statuses.HTTP, status), f"it answered HTTP {status}"
    if row.action is Action.SUSPEND:
        raise _suspension(response)
    if said.failure_reason is not None:
        code = statuses.hexadecimal(said.failure_reason)
        row = statuses.look_up(statuses.STOW_FAILURE, code)
        cause = f"{answered}, with failure reason {code}, {row.meaning}"
        return Response(_refusal(response, said) or row.action, status, cause, said.comment)
    if row.action is not Action.READ_REPLY:
        return Response(row.action, status, f"{answered}, {row.meaning}")
    if said.is_listed:
        code = statuses.hexadecimal(said.warning_reason)
        row = statuses.look_up(statuses.STOW_WARNING, code)
        return Response(row.action, status, f"{answered}, with warning reason {code}, {row.meaning}")
    trusted = destination.trust_http_status and not (said.is_error or said.is_ignored)
    cause = f"{answered}, but its reply does not list the instance as stored"
    return Response(Action.UNCONFIRMED if trusted else Action.RETRY, status, cause)


def _refusal(response: _HttpResponse, said: reply.Reply) -> Action | None:
    """Return what follows if a processing failure is for good, as Google's Healthcare API reports one."""
    if (response.code, said.failure_reason) != (409, reply.PROCESSING_FAILURE) or not said.failure_detail:
        return None
    return (
        Action.NEXT_FORM if "transfersyntax" in said.failure_detail.lower().replace(" ", "") else Action.FAIL
    )


def _suspension(response: _HttpResponse) -> UnreachableError:
    status, seconds = str(response.code), _retry_after(response.headers.get("Retry-After", ""))
    cause = f"it answered HTTP {status}, {statuses.look_up(statuses.HTTP, status).meaning.replace('`', '')}"
    cause += f", and asked for a pause of {seconds:.0f} seconds" if seconds else ""
    return UnreachableError(cause, status, seconds)


def _retry_after(value: str) -> float:
    """Seconds or a date (RFC 9110 10.2.3)."""
    try:
        seconds = int(value) if value.isdecimal() else parsedate_to_datetime(value).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0
    return min(max(0, seconds), _MAX_RETRY_AFTER_SECONDS)
