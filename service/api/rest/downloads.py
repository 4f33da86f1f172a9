"""A job's original or result as a download: checked first, and kept whole until it has been sent."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from fastapi.responses import FileResponse
from starlette.types import Receive, Scope, Send

from service.api.context import Context
from service.api.problems import ProblemError
from workers import logs
from workers.catalog import originals
from workers.catalog.originals import DamagedError, ReplacedError
from workers.jobs.records import Job
from workers.sandbox.process import Sandbox


class _Download(FileResponse):
    """Its scratch folder goes however the sending ends."""

    scratch: ExitStack

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self.scratch:
            await super().__call__(scope, receive, send)


def original(context: Context, job: Job) -> FileResponse:
    if not job.has_original:
        raise ProblemError(410, "the job's original has been deleted by the retention rule")

    def fetch(folder: Path) -> Path:
        with context.sandbox_for(job) as sandbox:
            return originals.fetch(context.store, job, sandbox, folder)

    return _download(context, job, "original", job.original_sha256, fetch)


def result(context: Context, job: Job) -> FileResponse:
    if job.result_file is None:
        raise ProblemError(410, "the job's result has been deleted by the retention rule")

    def fetch(folder: Path) -> Path:
        with closing(Sandbox("workers.pipeline.restore")) as sandbox:  # it starts only if it is needed
            return originals.fetch_result(context.store, job, sandbox, folder)

    try:
        return _download(context, job, "result", job.result_sha256, fetch)
    except ReplacedError:
        return result(context, context.job(job.id))


def _download(
    context: Context, job: Job, kind: str, sha256: str | None, fetch: Callable[[Path], Path]
) -> FileResponse:
    with ExitStack() as scratch:
        try:
            path = fetch(Path(scratch.enter_context(TemporaryDirectory(dir=context.store.files.scratch))))
        except DamagedError as error:
            logs.warning("a stored file is damaged", job=job.id, file=kind, condition=error.condition)
            detail = f"the stored {kind} is {error.condition}, and so is not served; run pacspress audit"
            raise ProblemError(500, detail) from error
        headers, name = {"ETag": f'"{sha256}"'}, f"{job.id}-{kind}.dcm"
        response = _Download(path, headers=headers, media_type="application/dicom", filename=name)
        response.scratch = scratch.pop_all()
    return response
