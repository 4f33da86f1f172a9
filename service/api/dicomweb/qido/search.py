"""QIDO-RS: searching for studies, series and instances (PS3.18 10.6)."""

import json
from collections.abc import Mapping
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from service.api.access import proxies
from service.api.access.auditing import Caller
from service.api.access.authentication import Reader
from service.api.context import Context, Here
from service.api.dicomweb import native_model, parts
from service.api.dicomweb.native_model import JSON, XML
from service.api.dicomweb.negotiation import media_ranges
from service.api.dicomweb.qido import results
from service.api.dicomweb.qido.parameters import MAX_RESULTS, Asked, Parameters
from service.api.dicomweb.stow import require_other_site
from service.api.problems import ProblemError
from workers.catalog.index import backlog, keys, other_attributes, search
from workers.catalog.index.keys import Level

router = APIRouter(prefix="/dicom-web", tags=["DICOMweb"], dependencies=[Depends(require_other_site)])

Uid = Annotated[str, Path(max_length=256, pattern=r"^[^\x00*?\\,]+$")]
_AS_JSON = (JSON.encode(), b"application/json", b"application/*", b"*/*")
_SEGMENTS = {Level.STUDY: "studies", Level.SERIES: "series", Level.INSTANCE: "instances"}
_DESCRIBED: dict[str, Any] = {
    "response_class": Response,
    "description": "Search. A parameter such as `PatientID=123` or `00100020=123` is a key to match.",
    "responses": {
        200: {
            "description": "The matches, newest study first",
            "content": {JSON: {}, "multipart/related": {}},
        },
        204: {"description": "Nothing matches"},
    },
}
Given = Annotated[Parameters, Query()]


@router.get("/studies", **_DESCRIBED)
def search_studies(context: Here, caller: Reader, request: Request, given: Given) -> Response:
    return _search(context, caller, request, given, Level.STUDY)


@router.get("/series", **_DESCRIBED)
def search_series(context: Here, caller: Reader, request: Request, given: Given) -> Response:
    return _search(context, caller, request, given, Level.SERIES)


@router.get("/instances", **_DESCRIBED)
def search_instances(context: Here, caller: Reader, request: Request, given: Given) -> Response:
    return _search(context, caller, request, given, Level.INSTANCE)


@router.get("/studies/{study}/series", **_DESCRIBED)
def search_series_of_study(
    context: Here, caller: Reader, request: Request, given: Given, study: Uid
) -> Response:
    return _search(context, caller, request, given, Level.SERIES, study)


@router.get("/studies/{study}/instances", **_DESCRIBED)
def search_instances_of_study(
    context: Here, caller: Reader, request: Request, given: Given, study: Uid
) -> Response:
    return _search(context, caller, request, given, Level.INSTANCE, study)


@router.get("/studies/{study}/series/{series}/instances", **_DESCRIBED)
def search_instances_of_series(
    context: Here, caller: Reader, request: Request, given: Given, study: Uid, series: Uid
) -> Response:
    return _search(context, caller, request, given, Level.INSTANCE, study, series)


def _search(
    context: Context, caller: Caller, request: Request, given: Parameters, level: Level, *within: str
) -> Response:
    media_type = _media_type(given.accept or request.headers.get("accept", ""))
    asked = given.resolve(request.query_params.multi_items(), level, within)
    query = search.Query(
        level,
        asked.match,
        asked.returned,
        given.fuzzymatching,
        combined_date_time=True,
        timezone=asked.timezone,
        most_loss=context.config.http.wado_fidelity,
    )
    limit = min(given.limit, MAX_RESULTS)
    root = f"{proxies.public_url(request)}{router.prefix}"
    matches = [
        results.encode(
            found,
            other_attributes.read(context.store, found, asked.other_tags),
            _url(root, level, found.values),
        )
        for found in search.find(context.store, query, limit, given.offset)
    ]
    context.auditor.record(caller, "search", query.summary(f"{len(matches)} found"))
    response = _response(matches, media_type)
    remaining = search.count(context.store, query) - given.offset - limit if len(matches) == limit else 0
    for warning in _warnings(context, given, asked, query, remaining):
        response.headers.append("Warning", f'299 pacspress "{warning}"')
    return response


def _media_type(accept: str) -> str:
    for each in media_ranges(accept):
        if each.kind in _AS_JSON:
            return JSON
        if each.kind == b"multipart/related" and each.parameters.get(b"type", XML.encode()) == XML.encode():
            return XML
    raise ProblemError(406, f'only {JSON} and multipart/related; type="{XML}" are served here')


def _response(matches: list[dict[str, Any]], media_type: str) -> Response:
    if not matches:
        return Response(status_code=204)
    if media_type == XML:
        return parts.related(parts.Part(XML, [native_model.document(each)]) for each in matches)
    body = json.dumps(matches, ensure_ascii=False, separators=(",", ":"))
    return Response(body.encode(errors="replace"), media_type=JSON)


def _warnings(
    context: Context, given: Parameters, asked: Asked, query: search.Query, remaining: int
) -> list[str]:
    """The first is worded as PS3.18 8.3.4.4 has it."""
    ignored, left_out = (", ".join(each)[:500] for each in (query.ignored, asked.left_out))
    unsupported = "The {} parameter is not supported. {} Value Matching has not been performed".format
    holds = {
        f"There are {remaining} additional results that can be requested": remaining > 0,
        f"These keys cannot be matched, and were ignored: {ignored}": bool(ignored),
        f"These attributes are not returned at this level: {left_out}": bool(left_out),
        unsupported("emptyvaluematching", "Empty"): given.emptyvaluematching,
        unsupported("multiplevaluematching", "Multiple"): given.multiplevaluematching,
        "Stored instances are still being indexed, so some may be missing": not backlog.is_empty(
            context.store
        )
        or (keys.PERFORMER in query.restricting and backlog.has_unread_series(context.store)),
    }
    return [warning for warning, is_so in holds.items() if is_so]


def _url(root: str, level: Level, values: Mapping[str, Any]) -> str:
    segments = (
        f"/{name}/{quote(values[keys.UNIQUE[each]], safe='')}"
        for each, name in _SEGMENTS.items()
        if each <= level
    )
    return root + "".join(segments)
