"""One file in and one file out, in a single request. Nothing is stored."""

import json
import os
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, BinaryIO

import anyio
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect

from service.api import bodies, problems
from service.api.access.authentication import Uploader
from service.api.context import Context, Here
from service.api.problems import ProblemError
from service.api.rest import examples, uploads
from workers import logs
from workers.pipeline import profiles
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import SandboxError
from workers.storage.disk import DiskFullError
from workers.tasks import calls

router = APIRouter(prefix="/api/v1", tags=["one call"])

REPORT = "Pacspress-Report"
HEADERS = (REPORT, "Retry-After")
_MAX_REPORT_BYTES = 3000
"""nginx allows 4,096 bytes for all of an answer's headers, by default."""
_RETRY = {"Retry-After": "2"}
_CHUNK_BYTES = 1 << 20
_DICOM, _BYTES = "application/dicom", "application/octet-stream"
_FILE = {"type": "string", "format": "binary"}
_FILES = {kind: {"schema": _FILE} for kind in (_DICOM, _BYTES)}
_FORM = {"multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILE}}}}
_PROFILE = "A built-in profile, `auto`, or the site's own. Rules play no part."

Fields = list[tuple[str, str]]


def _described(result: str, report: dict[str, Any]) -> dict[str, Any]:
    """Return a route's arguments that describe its bodies and headers."""
    report_header = {
        "description": f"JSON, of at most {_MAX_REPORT_BYTES:,} bytes. If lists or texts were cut to fit, it "
        'has `"shortened": true`.',
        "schema": {"type": "string"},
        "example": json.dumps(report),
    }
    retry_header = {"description": "Seconds to wait before trying again.", "schema": {"type": "integer"}}
    return {
        "response_class": Response,
        "openapi_extra": {"requestBody": {"required": True, "content": _FILES | _FORM}},
        "responses": {
            200: {"description": result, "content": _FILES, "headers": {REPORT: report_header}},
            503: problems.documented(503)[503] | {"headers": {"Retry-After": retry_header}},
        },
    }


@router.post("/compress", **_described("The compressed file, or else the file as it came.", examples.REPORT))
async def compress(
    context: Here,
    _: Uploader,
    request: Request,
    profile: Annotated[str, Query(description=_PROFILE)] = profiles.LOSSLESS,
) -> Response:
    """Compress one DICOM file, and answer with the result. Nothing is stored or forwarded.

    Options go in the query or the form's fields. The report is in the `Pacspress-Report` header.
    """

    def wanted(fields: Fields) -> calls.Request:
        override = uploads.override_of(context, [*request.query_params.multi_items(), *fields])
        name = override.profile or profiles.LOSSLESS
        base, own = context.config.resolve(name)
        shown = None if name == profiles.AUTO else name
        return calls.Request(action="compress", profile=base, name=shown, options={**own, **override.options})

    return await _call(context, request, wanted)


@router.post("/restore", **_described("Uncompressed DICOM, or the original file.", examples.RESTORED))
async def restore(
    context: Here,
    _: Uploader,
    request: Request,
    original: Annotated[
        bool, Query(description="Give the very file that an `archive` result came from.")
    ] = False,
) -> Response:
    """Decompress one DICOM file, or rebuild the file that it came from. Nothing is stored."""

    def wanted(fields: Fields) -> calls.Request:
        if fields or set(request.query_params) - {"original"}:
            raise ProblemError(422, "the only option here is original, and it goes in the query")
        return calls.Request(action="original" if original else "decompress")

    return await _call(context, request, wanted)


async def _call(context: Context, request: Request, wanted: Callable[[Fields], calls.Request]) -> Response:
    """The folder is deleted before the answer is sent, which is read from a file that is still open."""
    wanted([])  # a mistake is told before the body is sent
    with _counted(context), calls.opened(context.store.disk) as call:
        async with bodies.received(context, request, call.input) as body:
            if not body.files:
                raise ProblemError(400, "the request holds no file")
            asked, spool = wanted(body.text_fields), body.files[0].spool
            spool.finish()
            if not context.store.disk.has_room_to_work(spool.size):
                raise DiskFullError("the disk has too little room for the result")
            answer = await _answer(context, request, call, asked)
        try:
            answer.raise_refusal()
        except (RestoreError, SandboxError) as error:
            raise ProblemError(422, str(error)) from None
        logs.info("call answered", action=asked.action, bytes=spool.size)
        return _response(request, call.output.open("rb"), answer.report)


@contextmanager
def _counted(context: Context) -> Iterator[None]:
    """Only the event loop's thread counts, so there is no lock."""
    if len(context.calls) >= (most := context.config.limits.max_calls):
        raise ProblemError(503, f"{most} calls are under way, the limit; try again", _RETRY)
    context.calls.add(this := object())
    try:
        yield
    finally:
        context.calls.remove(this)


async def _answer(context: Context, request: Request, call: calls.Call, asked: calls.Request) -> calls.Answer:
    wait = calls.Wait(context.broker, call, asked, context.config.workers.lease_seconds)
    own_thread = anyio.CapacityLimiter(1)  # waiting takes none of the threads that other routes share
    try:
        while (answer := await anyio.to_thread.run_sync(wait.step, limiter=own_thread)) is None:
            if await request.is_disconnected():
                raise ClientDisconnect
    except calls.UnansweredError as error:
        logs.warning("request refused", status=503, cause=str(error))
        raise ProblemError(503, str(error), _RETRY) from None
    finally:
        await anyio.to_thread.run_sync(wait.withdraw, limiter=own_thread)
    return answer


def _response(request: Request, file: BinaryIO, report: dict[str, Any]) -> Response:
    async def chunks() -> AsyncIterator[bytes]:
        with file:
            while chunk := await run_in_threadpool(file.read, _CHUNK_BYTES):
                yield chunk

    size = os.fstat(file.fileno()).st_size
    kind = _BYTES if request.headers.get("accept") == _BYTES else _DICOM
    headers = {REPORT: report_header(report), "Content-Disposition": 'attachment; filename="result.dcm"'}
    if size > _CHUNK_BYTES:
        return StreamingResponse(chunks(), headers=headers | {"Content-Length": str(size)}, media_type=kind)
    with file:
        return Response(file.read(), headers=headers, media_type=kind)


def report_header(report: dict[str, Any]) -> str:
    """Return the report as JSON in printable ASCII. Its lists and then its texts are cut until it fits."""
    text = json.dumps(report, separators=(",", ":"))
    for items, characters in ((64, 1000), (8, 500), (3, 200), (3, 64), (0, 32)):
        if len(text) > _MAX_REPORT_BYTES:
            text = json.dumps(_cut(report, items, characters) | {"shortened": True}, separators=(",", ":"))
    return text


def _cut(value: Any, items: int, characters: int) -> Any:
    if isinstance(value, dict):
        return {key: _cut(each, items, characters) for key, each in value.items()}
    if isinstance(value, list):
        return [_cut(each, items, characters) for each in value[:items]]
    return value[:characters] if isinstance(value, str) else value
