"""Reads stored files for WADO-RS: in sandboxes, each group of frames once, and only if the checksum holds."""

import time
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from service.api.dicomweb.cache import Cache
from service.api.sandboxes import Sandboxes
from workers import durable
from workers.jobs.files import MB
from workers.pipeline.retrieval.models import CodedFrame, Description, Group

_HEADER_CACHE_BYTES = 64 * MB
_STALL_SECONDS = 300
_CHECKED_SECONDS = 3600


@dataclass(frozen=True)
class FileVersion:
    """A file that is written anew, say by a restore, is another version."""

    path: Path
    sha256: str
    status: tuple[int, int, int]

    @classmethod
    def of(cls, path: Path, sha256: str) -> "FileVersion":
        """Raises `FileNotFoundError`."""
        status = path.stat()
        return cls(path, sha256, (status.st_ino, status.st_size, status.st_mtime_ns))


class FileReader:
    def __init__(self, sandboxes: Sandboxes, frame_cache_bytes: int) -> None:
        self._sandboxes = sandboxes
        self._headers, self._groups = Cache(_HEADER_CACHE_BYTES), Cache(frame_cache_bytes)

    def call(self, function: str, file: FileVersion, *arguments: object, stream: Hashable = None) -> Any:
        """`module:function` of `workers.pipeline.retrieval`."""
        with self._sandboxes.borrowed(stream) as sandbox:
            name = f"workers.pipeline.retrieval.{function}"
            return sandbox.call(name, file.path, *arguments, stall_seconds=_STALL_SECONDS)

    def is_intact(self, file: FileVersion) -> bool:
        """Read whole, at most once an hour unless something has touched the file."""
        key = (file, file.path.stat().st_ctime_ns, time.monotonic() // _CHECKED_SECONDS)
        return self._headers.get_or_make(key, lambda: durable.sha256_of(file.path) == file.sha256)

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
        description = self.description(file)
        if not description.group_starts:
            return None
        number = description.group_of(index)
        group = self._of_video(file, number) if description.video_syntax else self._of_archive(file, number)
        return group.frames[index - description.group_starts[number]]

    def _of_archive(self, file: FileVersion, number: int) -> Group:
        decode = partial(self.call, "frames:decode_group", file, number)
        group: Group = self._groups.get_or_make((file, number), decode, lambda made: made.size)
        return group

    def _of_video(self, file: FileVersion, number: int) -> Group:
        """All who wait for frames of one video share one decoder, and keep the groups on its way."""

        def advance() -> Group:
            group: Group | None = self._groups.get((file, number))
            if group is None:
                group = self.call("frames:decode_group", file, number, stream=file)
                self._groups.put((file, group.number), group, group.size)
            return group

        while True:
            group: Group = self._groups.get((file, number)) or self._groups.shared(file, advance)
            if group.number == number:
                return group
