"""A request's body, streamed to scratch files: one for a plain body, one for each part of a multipart one."""

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

import anyio
from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from python_multipart.multipart import parse_options_header

from service.api.context import Context
from service.api.problems import ProblemError
from workers.dicom.errors import LimitError
from workers.net.dicomweb.multipart import Splitter
from workers.storage.disk import MB, Spool

_HAND_OVER_BYTES = 1 << 20
_MAX_FIELD_BYTES = 1 << 20
"""For all of a form's fields together."""
_FILE_TYPES = (b"application/dicom", b"application/zip")


@dataclass(frozen=True)
class File:
    name: str
    """What the sender called it. It is only ever shown back to them."""
    spool: Spool
    headers: Mapping[bytes, bytes]
    """Those of its part, with their names in lower case."""


@dataclass
class Body:
    files: list[File] = field(default_factory=list)
    fields: list[tuple[str, bytearray]] = field(default_factory=list)

    @property
    def text_fields(self) -> list[tuple[str, str]]:
        return [(name, text.decode(errors="replace")) for name, text in self.fields]


@asynccontextmanager
async def received(context: Context, request: Request, single: Path | None = None) -> AsyncIterator[Body]:
    """Yield the whole body. Files that have not been taken in are deleted afterwards.

    With `single`, the body may hold only one instance, which is written there.
    """
    limit = context.config.limits.max_upload_mb
    if int(request.headers.get("content-length", 0)) > limit * MB:
        raise LimitError(f"the request is larger than {limit:,g} MB, the limit")
    if request.headers.get("content-encoding", "identity") != "identity":
        raise ProblemError(415, "a Content-Encoding is not taken; send the files as they are, or in a zip")
    context.store.disk.require_room()
    kind, parameters = parse_options_header(request.headers.get("content-type", ""))
    if kind == b"application/dicom":
        context.intake.require_size(int(request.headers.get("content-length", 0)))
    with ExitStack() as scratch:
        spooler = _Spooler(context, scratch, single, is_form=kind == b"multipart/form-data")
        if kind.startswith(b"multipart/"):
            splitter = Splitter(parameters.get(b"boundary", b""), spooler)
            await _read(context, request, splitter.write)
            splitter.finish()
        else:
            await _read(context, request, spooler.open("body", {}).write)
        yield spooler.body


async def _read(context: Context, request: Request, write: Callable[[bytes], object]) -> None:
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


class _Spooler:
    """Puts each part into `body`: a file in a spool, a form's field in memory."""

    def __init__(self, context: Context, scratch: ExitStack, single: Path | None, *, is_form: bool) -> None:
        self.body, self._single = Body(), single
        self._context, self._scratch, self._is_form = context, scratch, is_form
        self._parts = self._text_bytes = 0
        self._target: Spool | bytearray = bytearray()

    def open(self, name: str, headers: Mapping[bytes, bytes]) -> Spool:
        if self._single and self.body.files:
            raise ProblemError(400, "the request holds several files, and this route takes one")
        limits = self._context.config.limits
        most_mb = limits.max_instance_mb if self._single else limits.max_upload_mb
        spool = self._scratch.enter_context(Spool(self._context.store.disk, most_mb * MB, self._single))
        self.body.files.append(File(name, spool, headers))
        return spool

    def begin(self, headers: Mapping[bytes, bytes]) -> None:
        self._parts += 1
        if self._parts > (most := self._context.config.limits.max_upload_files):
            raise LimitError(f"the request has more than {most:,} parts, the limit")
        disposition = parse_options_header(headers.get(b"content-disposition"))[1]
        names = {key: text.decode(errors="replace") for key, text in disposition.items()}
        is_file = b"filename" in names or parse_options_header(headers.get(b"content-type"))[0] in _FILE_TYPES
        if self._is_form and not is_file:
            self._target = bytearray()
            self.body.fields.append((names.get(b"name", ""), self._target))
        else:
            self._target = self.open(names.get(b"filename") or f"part {self._parts}", headers)

    def write(self, data: memoryview) -> None:
        if isinstance(self._target, Spool):
            self._target.write(data)
            return
        self._target += data
        self._text_bytes += len(data)
        if self._text_bytes > _MAX_FIELD_BYTES:
            raise LimitError("the form's fields are larger than 1 MB, the limit; a file needs a filename")

    def end(self) -> None:
        if isinstance(self._target, Spool):
            self._target.finish()
