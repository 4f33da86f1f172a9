"""Frames that are decoded in order: a group of the archive syntax, or a whole video."""

import threading
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from service.api.dicomweb.wado.cache import Cache
from workers.sandbox import remote
from workers.sandbox.process import Pool, Sandbox
from workers.storage.base import LocalFile
from workers.viewing.wado.models import CodedFrame


class FileVersion(NamedTuple):
    """A file that is written anew, say by a restore, is another version."""

    path: Path
    status: tuple[int, float]

    @classmethod
    def of(cls, file: LocalFile) -> "FileVersion":
        return cls(file.path, (file.size, file.modified_at))


_Group = tuple[FileVersion, int]


class GroupDecoder:
    """One sandbox decodes a group for all who wait, and answers each as it passes that one's frame.

    It stops when nobody waits, so a thumbnail costs one frame. The next request goes on from there.
    """

    def __init__(self, sandboxes: Pool, cache_bytes: int) -> None:
        self._sandboxes, self._frames = sandboxes, Cache(cache_bytes)
        self._waiting: dict[_Group, dict[int, Future[CodedFrame]]] = {}
        self._lock = threading.Lock()

    def frame(self, file: FileVersion, number: int, index: int) -> CodedFrame:
        """`number` is that of the frame's group."""
        group = file, number
        with self._lock:
            cached: CodedFrame | None = self._frames.get((file, index))
            if cached:
                return cached
            if group not in self._waiting:
                threading.Thread(target=self._serve, args=[group], daemon=True).start()
            answer = self._waiting.setdefault(group, {}).setdefault(index, Future())
        return answer.result()

    def _serve(self, group: _Group) -> None:
        try:
            with (sandbox := Sandbox(self._sandboxes)).holding(group):
                with self._lock:
                    wanted: int | None = min(self._waiting[group])
                while wanted is not None:
                    wanted = self._hand_over(group, self._decode(sandbox, group[0].path, wanted))
        except Exception as error:  # noqa: BLE001 - raised again in each request that waits
            with self._lock:
                for answer in self._waiting.pop(group).values():
                    answer.set_exception(error)

    def _decode(self, sandbox: Sandbox, path: Path, index: int) -> dict[int, CodedFrame]:
        return sandbox.call(remote.viewing.wado.frames.advance, path, index)

    def _hand_over(self, group: _Group, frames: dict[int, CodedFrame]) -> int | None:
        """Gives the first frame that is still waited for."""
        with self._lock:
            waiting = self._waiting[group]
            for index, frame in frames.items():
                self._frames.put((group[0], index), frame, len(frame.data))
                if index in waiting:
                    waiting.pop(index).set_result(frame)
            if not waiting:
                del self._waiting[group]
            return min(waiting, default=None)
