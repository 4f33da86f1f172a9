"""One instance as WADO-RS shows it, from whichever of its files suits. No request waits for a rebuilding."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar
from urllib.parse import quote

from service.api.context import Context
from service.api.problems import ProblemError
from service.api.reader import cached, checked
from workers.catalog import reading
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.sandbox import remote
from workers.sandbox.process import SandboxError
from workers.viewing.models import (
    PASSED_THROUGH,
    CodedFrame,
    Description,
    File,
    HeldFrame,
    NotAvailableError,
    OutsideImageError,
    Rendering,
    UndecodableError,
)

T = TypeVar("T")

_BULK_CHUNK_BYTES = 4 << 20


class ServedInstance:
    def __init__(self, context: Context, stored: StoredInstance, root: str) -> None:
        self.stored, self._store, self._reader = stored, context.store, context.reader
        self._sandbox = context.sandbox()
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

        def read(file: File) -> CodedFrame:
            if self._reader.description(file).syntax == syntaxes[0] and (
                (stored := self._reader.stored_frame(file, index)) and stored.syntax == syntaxes[0]
            ):
                return stored
            if index:  # the first frame alone may be for a thumbnail
                self._reader.read_ahead(file, index)
            held = self._reader.held_frame(file, index, caller=self._sandbox)
            if held.cached and held.cached.fits_metadata and held.cached.syntax == syntaxes[0]:
                return held.cached
            return self._sandbox.call(remote.viewing.frames.frame, held, syntaxes)

        return self._read(read)

    def picture(self, index: int, media_type: str, rendering: Rendering) -> bytes:
        return self._render(remote.viewing.rendering.picture, index, media_type, rendering)

    def animation(self, indices: Sequence[int], rendering: Rendering) -> Iterator[bytes]:
        """Yield an animated GIF of these frames, in parts."""
        draw = remote.viewing.rendering
        shown = self._read(lambda file: self._sandbox.call(draw.animation, file, list(indices)))
        for index, place in shown:
            yield self._render(draw.animation_frame, index, place, rendering)
        yield b";"

    def report(self, media_type: str) -> bytes:
        return self._read(lambda file: self._sandbox.call(remote.viewing.metadata.report, file, media_type))

    @cached_property
    def bulk_lengths(self) -> dict[str, int]:
        return self._read(lambda file: self._sandbox.call(remote.viewing.metadata.bulk_lengths, file))

    def bulk(self, path: str, span: range) -> Iterator[bytes]:
        def chunk(start: int) -> bytes:
            read, stop = remote.viewing.metadata.bulk, min(start + _BULK_CHUNK_BYTES, span.stop)
            return self._read(lambda file: self._sandbox.call(read, file, path, start, stop))

        return map(chunk, span[::_BULK_CHUNK_BYTES])

    def _render(
        self, render: Callable[[HeldFrame, T, Rendering], bytes], index: int, form: T, rendering: Rendering
    ) -> bytes:
        def read(file: File) -> bytes:
            held = self._reader.held_frame(file, index, to_show=True, caller=self._sandbox)
            return self._sandbox.call(render, held, form, rendering)

        return self._read(read)

    def _read(self, read: Callable[[File], T]) -> T:
        def attempt(stored: StoredInstance) -> T:
            self.stored = stored
            return read(best_file(self._store, stored))

        try:
            return reading.following(self._store, self.stored, attempt)
        except OutsideImageError as error:
            raise ProblemError(400, str(error)) from error
        except NotAvailableError as error:
            raise ProblemError(406, str(error)) from error
        except (UndecodableError, SandboxError) as error:
            raise ProblemError(406, f"the instance cannot be decoded: {error}") from error


def best_file(store: Store, stored: StoredInstance) -> File:
    """Return the file to serve an instance from, checked. Raises `DamagedError` or `GoneError`.

    A result that viewers decode is smaller to send, and otherwise the original is quicker to read.
    """
    if (result := stored.result) and result.is_sound and result.transfer_syntax in PASSED_THROUGH:
        return checked(store, result)
    return cached(store, stored) or checked(store, reading.best_file(stored))
