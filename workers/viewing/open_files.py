"""The files that a sandbox last read, kept open for the next call."""

from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Generic, Protocol, TypeVar

MAX_FILES = 4


class _Closable(Protocol):
    def close(self) -> None: ...


T = TypeVar("T", bound=_Closable)


class OpenFiles(Generic[T]):
    def __init__(self, opener: Callable[[Path], T]) -> None:
        self._opener = opener
        self._files: OrderedDict[tuple[Path, int, int], T] = OrderedDict()

    def get(self, path: Path) -> T:
        status, files = path.stat(), self._files
        key = (path, status.st_ino, status.st_mtime_ns)  # a resend may have replaced the file
        for stale in [each for each in files if not each[0].exists()]:  # or its room would stay taken
            files.pop(stale).close()
        if key not in files:
            files[key] = self._opener(path)
        files.move_to_end(key)
        while len(files) > MAX_FILES:
            files.popitem(last=False)[1].close()
        return files[key]

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()
