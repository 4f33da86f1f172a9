"""Reads stored files for WADO-RS: in sandboxes, and each group of frames once."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from service.api.dicomweb.wado.cache import Cache
from service.api.dicomweb.wado.groups import FileVersion, GroupDecoder
from workers import logs
from workers.sandbox import remote
from workers.sandbox.process import BusyError, Pool, Sandbox, SandboxError
from workers.storage.disk import MB
from workers.viewing.wado.models import CodedFrame, Description

P = ParamSpec("P")
T = TypeVar("T")

_HEADER_CACHE_BYTES = 64 * MB


class FileReader:
    def __init__(self, sandboxes: Pool, frame_cache_bytes: int) -> None:
        self._sandboxes = sandboxes
        self._headers, self._groups = Cache(_HEADER_CACHE_BYTES), GroupDecoder(sandboxes, frame_cache_bytes)

    def call(
        self, function: Callable[Concatenate[Path, P], T], file: FileVersion, *more: P.args, **named: P.kwargs
    ) -> T:
        return Sandbox(self._sandboxes).call(function, file.path, *more, **named)

    def preload(self) -> None:
        """Start two children, one after the other, and have them load the archive's codecs."""
        with ExitStack() as held:
            try:
                for sandbox in (Sandbox(self._sandboxes), Sandbox(self._sandboxes)):
                    with ExitStack() as next_held:
                        next_held.enter_context(sandbox.holding())
                        held.close()
                        sandbox.call(remote.viewing.wado.preloading.load)
                        held.push(next_held.pop_all())
            except (SandboxError, BusyError, OSError) as error:
                logs.warning("codecs not preloaded", cause=str(error))

    def description(self, file: FileVersion) -> Description:
        describe = partial(self.call, remote.viewing.wado.metadata.describe, file)
        found: Description = self._headers.get_or_make(
            (file, "description"), describe, lambda made: 40 * len(made.group_starts)
        )
        return found

    def attributes(self, file: FileVersion, bulk_root: str) -> bytes:
        read = partial(self.call, remote.viewing.wado.metadata.attributes, file, bulk_root)
        found: bytes = self._headers.get_or_make((file, "attributes", bulk_root), read, len)
        return found

    def held_frame(self, file: FileVersion, index: int) -> CodedFrame | None:
        """From its group. None where frames are coded one by one, and so cost little to read again."""
        found = self.description(file)
        return self._groups.frame(file, found.group_of(index), index) if found.group_starts else None
