"""A request's body, streamed to scratch files: one for a plain body, one for each part of a multipart one."""

from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field

import anyio
from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from service.api.context import Context
from service.api.problems import ProblemError
from workers.dicom.errors import LimitError
from workers.jobs.files import MB, Spool

_HAND_OVER_BYTES = 1 << 20
_MAX_TEXT_BYTES = 1 << 20
"""For all fields together, and for one part's headers."""


@dataclass(frozen=True)
class File:
    name: str
    """What the sender called it. It is only ever shown back to them."""
    spool: Spool


@dataclass
class Body:
    files: list[File] = field(default_factory=list)
    fields: list[tuple[str, bytearray]] = field(default_factory=list)


@asynccontextmanager
async def received(context: Context, request: Request) -> AsyncIterator[Body]:
    """The whole body, or an error. Files that have not been taken in are deleted afterwards."""
    limit = context.config.limits.max_upload_mb
    if int(request.headers.get("content-length", 0)) > limit * MB:
        raise LimitError(f"the request is larger than {limit:,g} MB, the limit")
    if request.headers.get("content-encoding", "identity") != "identity":
        raise ProblemError(415, "a Content-Encoding is not taken; send the files as they are, or in a zip")
    context.store.files.require_room()
    kind, parameters = parse_options_header(request.headers.get("content-type", ""))
    if kind == b"application/dicom":
        context.intake.require_size(int(request.headers.get("content-length", 0)))
    with ExitStack() as scratch:
        splitter = _Splitter(context, scratch, is_form=kind == b"multipart/form-data")
        if kind.startswith(b"multipart/"):
            await _pour(context, request, splitter.parser(parameters.get(b"boundary", b"")))
            if not splitter.has_ended:
                raise ProblemError(400, "the multipart body is cut short: it has no closing boundary")
        else:
            await _pour(context, request, splitter.open("body").write)
        yield splitter.body


async def _pour(context: Context, request: Request, write: Callable[[bytes], object]) -> None:
    limit, idle = context.config.limits.max_upload_mb, context.config.http.idle_seconds
    chunks, gathered, total = request.stream(), bytearray(), 0
    while True:
        with anyio.move_on_after(idle) as waited:
            chunk = await anext(chunks, None)
        if waited.cancelled_caught:
            raise ProblemError(408, f"no data came for {idle:g} seconds", {"Connection": "close"})
        gathered += chunk or b""
        total += len(chunk or b"")
        if total > limit * MB:
            raise LimitError(f"the request is larger than {limit:,g} MB, the limit")
        if chunk is None or len(gathered) >= _HAND_OVER_BYTES:
            await run_in_threadpool(write, bytes(gathered))
            gathered.clear()
        if chunk is None:
            return


class _Splitter:
    def __init__(self, context: Context, scratch: ExitStack, *, is_form: bool) -> None:
        self.body, self.has_ended = Body(), False
        self._context, self._scratch, self._is_form = context, scratch, is_form
        self._headers = bytearray()
        self._parts = self._text_bytes = 0
        self._target: Spool | bytearray = bytearray()

    def open(self, name: str) -> Spool:
        spool = self._scratch.enter_context(
            self._context.intake.spool(self._context.config.limits.max_upload_mb)
        )
        self.body.files.append(File(name, spool))
        return spool

    def parser(self, boundary: bytes) -> Callable[[bytes], None]:
        if not 0 < len(boundary) <= 200:
            raise ProblemError(400, "the Content-Type names no boundary of up to 200 characters")
        parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header_text,
                "on_header_value": self._on_header_text,
                "on_header_end": lambda: self._headers.extend(b"\n"),
                "on_headers_finished": self._on_part,
                "on_part_data": self._on_data,
                "on_part_end": self._on_part_end,
                "on_end": self._on_end,
            },
        )
        started = False

        def write(data: bytes) -> None:
            nonlocal started
            if not started:  # RFC 2046 allows a preamble, which the parser does not
                data, started = data[max(0, data.find(b"--" + boundary)) :], True
            try:
                if not self.has_ended:
                    parser.write(data)
            except FormParserError:
                if not self.has_ended:
                    raise ProblemError(400, "the multipart body is malformed") from None

        return write

    def _on_header_text(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > _MAX_TEXT_BYTES:
            raise LimitError("a part's headers are larger than 1 MB, the limit")

    def _on_part(self) -> None:
        self._parts += 1
        if self._parts > (most := self._context.config.limits.max_upload_files):
            raise LimitError(f"the request has more than {most:,} parts, the limit")
        lines, label = self._headers.split(b"\n"), b"content-disposition"
        disposition = next(
            (bytes(line[len(label) :]) for line in lines if line.lower().startswith(label)), b""
        )
        names = {
            key: text.decode(errors="replace") for key, text in parse_options_header(disposition)[1].items()
        }
        self._headers.clear()
        if self._is_form and b"filename" not in names:
            self._target = bytearray()
            self.body.fields.append((names.get(b"name", ""), self._target))
        else:
            self._target = self.open(names.get(b"filename") or f"part {self._parts}")

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if isinstance(self._target, Spool):
            self._target.write(memoryview(data)[start:end])
            return
        self._target += data[start:end]
        self._text_bytes += end - start
        if self._text_bytes > _MAX_TEXT_BYTES:
            raise LimitError("the form's fields are larger than 1 MB, the limit; a file needs a filename")

    def _on_part_end(self) -> None:
        if isinstance(self._target, Spool):
            self._target.finish()

    def _on_end(self) -> None:
        self.has_ended = True
