"""One instance as WADO-RS shows it, from whichever of its job's files suits. No original is rebuilt."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import quote

from service.api.context import Context
from service.api.dicomweb.wado.groups import FileVersion
from service.api.problems import ProblemError
from workers.catalog import originals
from workers.jobs.records import Job
from workers.pipeline.models.report import Fidelity
from workers.sandbox.process import SandboxError
from workers.viewing.wado.models import (
    PASSED_THROUGH,
    CodedFrame,
    Description,
    NotAvailableError,
    OutsideImageError,
    UndecodableError,
)

T = TypeVar("T")

_BULK_CHUNK_BYTES = 4 << 20
_DAMAGED = "a stored file is missing, or no longer matches its checksum; run pacspress audit"


class ServedInstance:
    def __init__(self, context: Context, job: Job, root: str, *, derived: bool) -> None:
        """`derived` takes the job's result with changed pixels, in place of the instance that came in."""
        self.job, self._derived = job, derived
        self._store, self._reader = context.store, context.reader
        uid = job.result_sop_instance_uid if derived else job.sop_instance_uid
        uids = (quote(each or "", safe="") for each in (job.study_instance_uid, job.series_instance_uid, uid))
        self.url = "{}/studies/{}/series/{}/instances/{}".format(root, *uids)

    @cached_property
    def description(self) -> Description:
        return self._read(self._reader.description, checked=False)

    def attributes(self) -> bytes:
        """In DICOM JSON. Only the header is read, so that a large study opens quickly."""
        return self._read(lambda file: self._reader.attributes(file, f"{self.url}/bulkdata"), checked=False)

    def frame(self, index: int, syntaxes: tuple[str, ...]) -> CodedFrame:
        """In the first of these that can carry it."""

        def read(file: FileVersion) -> CodedFrame:
            held = self._reader.held_frame(file, index)
            if held and held.fits_metadata and held.syntax == syntaxes[0]:
                return held
            made: CodedFrame = self._reader.call("frames:frame", file, index, syntaxes, held)
            return made

        return self._read(read)

    def rendered(self, function: str, index: int, *arguments: object) -> bytes:
        """By a function of `retrieval.rendered`."""

        def read(file: FileVersion) -> bytes:
            held = self._reader.held_frame(file, index)
            made: bytes = self._reader.call(f"rendered:{function}", file, index, *arguments, held)
            return made

        return self._read(read)

    def report(self, media_type: str) -> bytes:
        text: bytes = self._call("reports:text", media_type)
        return text

    @cached_property
    def bulk_lengths(self) -> dict[str, int]:
        lengths: dict[str, int] = self._call("metadata:bulk_lengths")
        return lengths

    def bulk(self, path: str, span: range) -> Iterator[bytes]:
        for start in span[::_BULK_CHUNK_BYTES]:
            yield self._call("metadata:bulk", path, start, min(start + _BULK_CHUNK_BYTES, span.stop))

    def _call(self, function: str, *arguments: object) -> Any:
        return self._read(lambda file: self._reader.call(function, file, *arguments))

    def _read(self, read: Callable[[FileVersion], T], *, checked: bool = True) -> T:
        def attempt(job: Job) -> T:
            self.job = job
            for file in self._files(job):
                try:
                    if not checked or self._reader.is_intact(file):
                        return read(file)
                except (UndecodableError, SandboxError):
                    if self._reader.is_intact(file):
                        raise
            raise FileNotFoundError

        try:
            return originals.following(self._store, self.job, attempt)
        except FileNotFoundError:
            raise ProblemError(500, _DAMAGED) from None
        except OutsideImageError as error:
            raise ProblemError(400, str(error)) from error
        except NotAvailableError as error:
            raise ProblemError(406, str(error)) from error
        except (UndecodableError, SandboxError) as error:
            raise ProblemError(406, f"the instance cannot be decoded: {error}") from error

    def _files(self, job: Job) -> Iterator[FileVersion]:
        """Best first: a result that viewers decode is smaller to send, and an original quicker to read."""
        exact = None if self._derived else originals.exact_file(self._store, job)
        found = [(exact.path, exact.sha256)] if exact else []
        if job.result_file and job.result_sha256 and self._derived == (job.fidelity != Fidelity.LOSSLESS):
            result = (self._store.files.path(job.result_file), job.result_sha256)
            found.insert(0 if job.transfer_syntax in PASSED_THROUGH else len(found), result)
        for path, sha256 in dict.fromkeys(found):
            with suppress(FileNotFoundError):
                yield FileVersion.of(path, sha256)
