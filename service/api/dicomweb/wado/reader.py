"""Reads stored files for WADO-RS: in sandboxes, and each group of frames once."""

from functools import partial
from typing import Any

from service.api.dicomweb.wado.cache import Cache
from service.api.dicomweb.wado.groups import FileVersion, GroupDecoder
from service.api.sandboxes import Sandboxes
from workers.storage.disk import MB
from workers.viewing.wado.models import CodedFrame, Description

_HEADER_CACHE_BYTES = 64 * MB


class FileReader:
    def __init__(self, sandboxes: Sandboxes, frame_cache_bytes: int) -> None:
        self._sandboxes = sandboxes
        self._headers, self._groups = Cache(_HEADER_CACHE_BYTES), GroupDecoder(sandboxes, frame_cache_bytes)

    def call(self, function: str, file: FileVersion, *arguments: object) -> Any:
        """`module:function` of `workers.viewing.wado`."""
        with self._sandboxes.borrowed() as sandbox:
            name = f"workers.viewing.wado.{function}"
            return sandbox.call(name, file.path, *arguments)

    def description(self, file: FileVersion) -> Description:
        describe = partial(self.call, "metadata:describe", file)
        found: Description = self._headers.get_or_make(
            (file, "description"), describe, lambda made: 40 * len(made.group_starts)
        )
        return found

    def attributes(self, file: FileVersion, bulk_root: str) -> bytes:
        read = partial(self.call, "metadata:attributes", file, bulk_root)
        found: bytes = self._headers.get_or_make((file, "attributes", bulk_root), read, len)
        return found

    def held_frame(self, file: FileVersion, index: int) -> CodedFrame | None:
        """From its group. None where frames are coded one by one, and so cost little to read again."""
        found = self.description(file)
        return self._groups.frame(file, found.group_of(index), index) if found.group_starts else None
