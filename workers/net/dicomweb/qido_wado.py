"""The QIDO-RS and WADO-RS user agent (PS3.18 10.6 and 10.4)."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from email.message import Message
from itertools import count
from urllib.parse import quote, urlencode

import httpx
from pydicom.datadict import tag_for_keyword

from workers.dicom.errors import LimitError
from workers.net.dicomweb.client import Credentials, http_client, studies_url
from workers.net.dicomweb.multipart import MultipartError, Splitter
from workers.net.retrieval.source import (
    SERIES_UID,
    STUDY_UID,
    Keys,
    Level,
    Method,
    QueryError,
    Receiver,
    Retrieval,
    Selection,
    Sink,
    SourceError,
    StoppedError,
)
from workers.net.transport import OwnSiteError, UnreachableError
from workers.settings.remote import Peer

_PAGES = (200, 100, 50, 25, 10, 1)
"""Matches to ask for at once, until a server takes the number. Azure's most is 200."""
_MOST_FAILURES_IN_A_ROW = 10
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_MAX_PAGE_BYTES = 64 << 20
_DICOM = 'multipart/related; type="application/dicom"'
_ACCEPTS = (f"{_DICOM}; transfer-syntax=*", _DICOM)
"""As it is stored; or else in the server's default, which is uncompressed."""
_BUSY = (429, 502, 503)


class _CutOffError(Exception):
    """The request reached the server, and no whole answer came."""


class _NotTakenError(QueryError):
    """The server objects to one of the query's parameters."""


class _ServerError(QueryError):
    """The server has failed at the query."""


_ERRORS: dict[int, type[QueryError]] = {**dict.fromkeys((400, 413, 422), _NotTakenError), 500: _ServerError}


class QidoWadoClient:
    def __init__(self, peer: Peer, own_mark: str = "") -> None:
        self._peer, self._own_mark, self._credentials = peer, own_mark, Credentials(peer)
        self.methods = [Method.WADO]
        self.must_stop: Callable[[], bool] = lambda: False
        self._client: httpx.Client | None = None
        self._limit = _PAGES[0]

    def find(self, level: Level, keys: Keys, on_match: Callable[[Keys], None]) -> bool:
        """Page by page, up to an empty one, since a server's pages may be shorter than was asked."""
        tags = {keyword: f"{tag_for_keyword(keyword):08X}" for keyword in keys}
        path, query = "", {key: text.replace("\\", ",") for key, text in keys.items() if text}
        if level is not Level.STUDY:
            path = f"/{query.pop(STUDY_UID)}/series"
            path += f"/{query.pop(SERIES_UID)}/instances" if level is Level.IMAGE else ""
        query |= {"includefield": ",".join(tags.values())}

        def give(item: Mapping[str, object]) -> None:
            on_match({keyword: _text(item[tag]) for keyword, tag in tags.items() if tag in item})

        offset, previous, longest = 0, None, 0
        try:
            while page := self._page(path, query | ({"offset": str(offset)} if offset else {})):
                if page == previous:  # it ignores the offset
                    return len(page) < self._limit
                for item in page:
                    give(item)
                if len(page) < longest:
                    break
                offset, previous, longest = offset + len(page), page, len(page)
        except _ServerError:
            if level is not Level.IMAGE or not self._find_singly(path, query, offset, give):
                raise
            return False
        return True

    def _find_singly(
        self, path: str, query: Mapping[str, str], start: int, give: Callable[[Mapping[str, object]], None]
    ) -> bool:
        """Ask for one match at a time, and return whether any came.

        Orthanc fails a whole page of instances if it has lost the file of one.
        """
        failures, previous = 0, None
        for offset in count(start):
            try:
                page = self._search(path, {**query, "offset": str(offset)}, 1)
            except _ServerError:
                if (failures := failures + 1) > _MOST_FAILURES_IN_A_ROW:
                    break
                continue
            if not page or page == previous:
                break
            give(page[0])
            failures, previous = 0, page
        return previous is not None

    def retrieve(self, method: Method, selection: Selection, receiver: Receiver) -> Retrieval:
        paths = [f"/{selection.study_uid}"]
        if selection.level is not Level.STUDY:
            paths = [f"{paths[0]}/series/{selection.instances[0].series_uid}"]
        if selection.level is Level.IMAGE:
            paths = [f"{paths[0]}/instances/{each.uid}" for each in selection.instances]
        with closing(_Parts(receiver)) as parts:
            try:
                failures = [self._download(path, parts) for path in paths]
            except (_CutOffError, MultipartError, LimitError) as error:
                return Retrieval(parts.count, f"during WADO-RS, {error}", was_cut_off=True)
        return Retrieval(parts.count, parts.refusal or next(filter(None, failures), None))

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def _page(self, path: str, query: Mapping[str, str]) -> list[dict[str, object]]:
        """Return one page. If the server takes the query only with a smaller limit, that limit is kept."""
        try:
            return self._search(path, query, self._limit)
        except _NotTakenError:
            page = self._search(path, query, 1)  # this raises if the limit is not the cause
        for self._limit in [each for each in _PAGES if 1 < each < self._limit]:
            with suppress(_NotTakenError):
                return self._search(path, query, self._limit)
        self._limit = 1
        return page

    def _search(self, path: str, query: Mapping[str, str], limit: int) -> list[dict[str, object]]:
        body = bytearray()
        try:
            with self._get(path, {**query, "limit": str(limit)}, "application/dicom+json") as response:
                if response.status_code == httpx.codes.NOT_FOUND and not path:
                    advice = "check that its url is the root of a DICOMweb service"
                    raise SourceError(f"it answered QIDO-RS with HTTP 404; {advice}", is_refusal=True)
                if not response.is_success:
                    kind = _ERRORS.get(response.status_code, QueryError)
                    raise kind(f"it answered QIDO-RS with HTTP {response.status_code}; see its log")
                for chunk in self._chunks(response):
                    body += chunk
                    if len(body) > _MAX_PAGE_BYTES:
                        raise QueryError(f"its answer is larger than {_MAX_PAGE_BYTES >> 20} MB, the limit")
        except _CutOffError as error:
            raise QueryError(f"during QIDO-RS, {error}") from error
        try:
            page = json.loads(body.decode("utf-8-sig", "replace").strip() or "[]")
        except (ValueError, RecursionError):
            page = None
        if not isinstance(page, list) or not all(isinstance(item, dict) for item in page):
            raise QueryError("its answer is not DICOM JSON; check that its url is a DICOMweb root")
        return page

    def _download(self, path: str, parts: "_Parts") -> str | None:
        """Gives the cause of a failure."""
        for accept in _ACCEPTS:
            with self._get(path, {}, accept) as response:
                if response.is_success:
                    (header := Message())["Content-Type"] = response.headers.get("Content-Type", "")
                    splitter = Splitter((header.get_boundary() or "").encode(errors="replace"), parts)
                    for chunk in self._chunks(response):
                        splitter.write(chunk)
                    splitter.finish()
                    if response.status_code != httpx.codes.PARTIAL_CONTENT:
                        return None
            if response.status_code not in (httpx.codes.BAD_REQUEST, httpx.codes.NOT_ACCEPTABLE):
                break
        return f"it answered WADO-RS with HTTP {response.status_code}"

    def _chunks(self, response: httpx.Response) -> Iterator[bytes]:
        for chunk in response.iter_bytes():
            if self.must_stop():
                raise StoppedError
            yield chunk

    @contextmanager
    def _get(self, path: str, query: Mapping[str, str], accept: str) -> Iterator[httpx.Response]:
        if self.must_stop():
            raise StoppedError
        try:
            with closing(self._send(path, query, accept)) as response:
                _require_served(response.status_code)
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            advice = f"check that it is running, and can be reached at {self._peer.shown_url}"
            advice += ", and check its proxy" if self._peer.proxy else ""
            raise SourceError(f"no connection could be made ({error}); {advice}") from error
        except httpx.ProxyError as error:
            raise SourceError(
                f"its proxy refused the connection ({error}); check the proxy setting"
            ) from error
        except httpx.TimeoutException as error:
            silence = f"it was silent for {self._peer.timeout_seconds:g} seconds"
            raise _CutOffError(f"{silence}; if it is only slow, raise its timeout_seconds") from error
        except (httpx.HTTPError, httpx.InvalidURL) as error:  # the message may quote the peer
            raise _CutOffError("it closed the connection, or its answer is not HTTP") from error
        except UnreachableError as error:
            raise SourceError(str(error), is_refusal=isinstance(error, OwnSiteError)) from error

    def _send(self, path: str, query: Mapping[str, str], accept: str) -> httpx.Response:
        """After 401, once more with a new token."""
        client = self._client = self._client or http_client(self._peer, self._own_mark)
        url = studies_url(self._peer, path).partition("#")[0]
        if query:  # Orthanc does not decode a query, so what RFC 3986 allows there is left as it is
            url += ("&" if "?" in url else "?") + urlencode(query, safe="*?,:@/", quote_via=quote)
        for may_renew in (True, False):
            headers = {"Accept": accept} | self._credentials.headers(client)
            response = client.send(client.build_request("GET", url, headers=headers), stream=True)
            if response.status_code != httpx.codes.UNAUTHORIZED or not may_renew:
                break
            response.close()
            self._credentials.discard_token()
        return response


class _Parts:
    """Hands each part of a response to the receiver."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._sink: Sink | None = None
        self.count = 0
        self.refusal: str | None = None

    def begin(self, headers: Mapping[bytes, bytes]) -> None:
        self._sink = self._receiver.begin()
        self.count += 1

    def write(self, data: memoryview) -> None:
        if self._sink:
            self._sink.write(data)

    def end(self) -> None:
        if self._sink and (refusal := self._sink.finish()):
            self.refusal = f"we refused it: {refusal.cause}"
        self.close()

    def close(self) -> None:
        sink, self._sink = self._sink, None
        if sink:
            sink.close()


def _require_served(code: int) -> None:
    if code == httpx.codes.UNAUTHORIZED:
        advice = "check its authorization, token_file or OAuth settings"
        raise SourceError(f"it answered HTTP 401, so it does not accept our login; {advice}", is_refusal=True)
    if code == httpx.codes.PROXY_AUTHENTICATION_REQUIRED:
        raise SourceError(
            "its proxy answered HTTP 407; check the login in the proxy setting", is_refusal=True
        )
    if code in _BUSY:
        raise SourceError(f"it answered HTTP {code}: it is busy or down; if that lasts, lower pull_parallel")
    if httpx.codes.is_redirect(code):
        raise SourceError(f"it answered HTTP {code}; set its url to where it redirects", is_refusal=True)


def _text(attribute: object) -> str:
    values = attribute.get("Value") if isinstance(attribute, dict) else None
    return "\\".join(map(_value, values if isinstance(values, list) else [])).strip("\0 ")


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "=".join(_value(value.get(group)) for group in _NAME_GROUPS).rstrip("=")
    return str(value) if isinstance(value, str | int) else ""
