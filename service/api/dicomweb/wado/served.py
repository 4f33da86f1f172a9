"""One instance as WADO-RS shows it, from whichever of its files suits. No original is rebuilt."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import quote

from service.api.context import Context
from service.api.dicomweb.wado.groups import FileVersion
from service.api.problems import ProblemError
from workers.catalog import reading
from workers.catalog.records import StoredFile, StoredInstance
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


class ServedInstance:
    def __init__(self, context: Context, stored: StoredInstance, root: str) -> None:
        self.stored, self._store, self._reader = stored, context.store, context.reader
        uids = (
            quote(each, safe="")
            for each in (stored.study_instance_uid, stored.series_instance_uid, stored.sop_instance_uid)
        )
        self.url = "{}/studies/{}/series/{}/instances/{}".format(root, *uids)

    @cached_property
    def description(self) -> Description:
        return self._read(self._reader.description)

    def attributes(self) -> bytes:
        """In DICOM JSON."""
        return self._read(lambda file: self._reader.attributes(file, f"{self.url}/bulkdata"))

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

    def _read(self, read: Callable[[FileVersion], T]) -> T:
        def attempt(stored: StoredInstance) -> T:
            self.stored = stored
            return read(FileVersion.of(reading.checked(self._store, _best_file(stored))))

        try:
            return reading.following(self._store, self.stored, attempt)
        except OutsideImageError as error:
            raise ProblemError(400, str(error)) from error
        except NotAvailableError as error:
            raise ProblemError(406, str(error)) from error
        except (UndecodableError, SandboxError) as error:
            raise ProblemError(406, f"the instance cannot be decoded: {error}") from error


def _best_file(stored: StoredInstance) -> StoredFile:
    """A result that viewers decode is smaller to send, and otherwise the original is quicker to read."""
    if (result := stored.result) and result.is_sound and result.transfer_syntax in PASSED_THROUGH:
        return result
    return reading.best_file(stored)
