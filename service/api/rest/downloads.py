"""A job's file as a download: checked first, and kept whole until it has been sent."""

from contextlib import ExitStack
from pathlib import Path

from fastapi.responses import FileResponse
from starlette.types import Receive, Scope, Send

from service.api.context import Context
from workers.catalog import reading
from workers.catalog.reading import GoneError
from workers.catalog.records import FileRole
from workers.jobs.records import Job


class _Download(FileResponse):
    """Its scratch folder goes however the sending ends."""

    scratch: ExitStack

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self.scratch:
            await super().__call__(scope, receive, send)


def download(context: Context, job: Job, role: FileRole) -> FileResponse:
    """A damaged file is made again first, if the instance's other file allows that."""
    return context.mending(job, lambda now: _download(context, now, role))


def _download(context: Context, job: Job, role: FileRole) -> FileResponse:
    with ExitStack() as scratch:
        folder = scratch.enter_context(context.store.disk.temporary_folder(job.instance.input_bytes))
        path, sha256 = _fetched(context, job, role, folder)
        if role is FileRole.MASK:
            response = _Download(path, media_type="image/png")
        else:
            headers, name = {"ETag": f'"{sha256}"'}, f"{job.id}-{role}.dcm"
            response = _Download(path, headers=headers, media_type="application/dicom", filename=name)
        response.scratch = scratch.pop_all()
    return response


def _fetched(context: Context, job: Job, role: FileRole, folder: Path) -> tuple[Path, str | None]:
    """Return the file and its checksum."""
    store, instance = context.store, job.instance
    if role is FileRole.ORIGINAL:
        with context.sandbox() as sandbox:
            return reading.following(
                store,
                instance,
                lambda now: (reading.original(store, now, sandbox, folder), now.original_sha256),
            )
    if (file := instance.mask if role is FileRole.MASK else job.result) is None:
        raise GoneError(f"the job's {role} has been deleted by the retention rule")
    return reading.checked(store, file, folder).path, file.sha256
