"""The rule for every file that a command writes.

An output appears whole or not at all, and is no more readable than its input. It replaces a file only if
that is an earlier output of the same command for the same instance, or if the user said `--overwrite`.
"""

import os
import shutil
import stat
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from service.cli.common import WRONG_USAGE, fail
from workers import durable
from workers.access import Access

UNFINISHED = f".{'[0-9a-f]' * 32}.partial"
"""The pattern of a scratch folder's name."""
NEVER_AN_INPUT = "inputs are never overwritten, even with --overwrite"
_PREAMBLE_BYTES = 132
_CHUNK_BYTES = 1 << 20


class FileError(Exception):
    """This file cannot be done; the others still are."""


@dataclass(frozen=True)
class Finished:
    """A file in a scratch folder that is ready for its name."""

    path: Path
    target: Path
    is_earlier_output: Callable[[Path], bool]
    """Whether the command wrote the file that is at the target, from the same instance."""


class Outputs:
    """The output folders of one run. While it is entered, what the process creates is its user's alone."""

    def __init__(self, inputs: Sequence[Path], *, overwrite: bool) -> None:
        self._inputs = {os.path.realpath(each) for each in inputs}
        self._overwrite = overwrite
        self._roots: dict[Path, Access] = {}
        self._written: set[str] = set()
        self._naming = threading.Lock()

    def __enter__(self) -> Self:
        self._umask = os.umask(0o077)
        return self

    def __exit__(self, *_: object) -> None:
        os.umask(self._umask)

    def make_root(self, folder: Path) -> None:
        """Make an output folder. A new folder shows names, so it is open only to who may read every input."""
        accesses = set()
        for each in filter(os.path.isfile, self._inputs):
            with suppress(OSError):
                accesses.add(Access.of(Path(each), folder))
        self._roots[folder] = Access.common_to(accesses)
        try:
            self._make_folders(folder, self._roots[folder])
        except OSError as error:
            fail(f"the folder {folder} cannot be made: {error.strerror}", WRONG_USAGE)

    def place(self, source: Path, *files: Finished) -> None:
        """Give their names to the files made from `source`: all, or none if one is refused.

        Raises `FileError` or `OSError`.
        """
        seen = [_signature(each.target) for each in files]
        new = [each for each in files if self._is_to_be_written(each)]
        for each in new:
            Access.of(source, self._root_of(each.target)).apply(each.path, self._umask)
            durable.sync(each.path)
        with self._naming:
            places = [os.path.join(os.path.realpath(f.target.parent), f.target.name) for f in files]  # noqa: PTH118
            for each, place, signature in zip(files, places, seen, strict=True):
                if place in self._written or places.count(place) > 1:
                    raise FileError(f"{each.target} is another output of this run, which --overwrite spares")
                if not self._overwrite and _signature(each.target) != signature:
                    raise FileError(f"{each.target} was written meanwhile; to replace it, add --overwrite")
            for each in new:
                self._make_folders(each.target.parent, self._roots[self._root_of(each.target)])
            for each in new:
                each.path.replace(each.target)
            self._written.update(places)
        for each in files:
            if each in new:
                durable.sync(each.target.parent)
            else:
                self.narrow(source, each.target)

    def narrow(self, source: Path, target: Path) -> None:
        """Take from an output that stays in place the access that its input does not give."""
        status = target.stat()
        present = Access(stat.S_IMODE(status.st_mode), status.st_gid)
        allowed = Access.of(source, self._root_of(target))
        narrowed = Access(allowed.mode | stat.S_IRWXU, allowed.group) & present
        if narrowed.mode != present.mode:
            narrowed.apply(target, umask=0)

    def _is_to_be_written(self, file: Finished) -> bool:
        """False if the target has these very bytes. Raises `FileError` if it must not be replaced."""
        target = file.target
        if not os.path.lexists(target):
            return True
        if target.is_dir() and not target.is_symlink():
            raise FileError(f"{target} is a folder, which --overwrite does not replace")
        is_input = os.path.realpath(target) in self._inputs
        if self._overwrite and not is_input:
            return True
        if target.is_file() and not target.is_symlink():
            with suppress(OSError):  # a file that cannot be read cannot be shown to be ours
                size, is_start = target.stat().st_size, _starts_with(file.path, target)
                if is_start and size == file.path.stat().st_size:
                    return False
                if (is_start and size > _PREAMBLE_BYTES) or file.is_earlier_output(target):
                    return True
        if is_input:
            raise FileError(f"{target} is among the inputs, and {NEVER_AN_INPUT}")
        what = "is a link" if target.is_symlink() else "is not this command's earlier output for the instance"
        raise FileError(f"{target} exists and {what}; to replace it, add --overwrite")

    def _root_of(self, target: Path) -> Path:
        return next(folder for folder in target.parents if folder in self._roots)

    def _make_folders(self, folder: Path, access: Access) -> None:
        if not folder.is_dir():
            self._make_folders(folder.parent, access)
            folder.mkdir(stat.S_IRWXU, exist_ok=True)
            access.apply(folder, self._umask)
            durable.sync(folder.parent)


@contextmanager
def scratch(root: Path) -> Iterator[Path]:
    """Make a folder for one file's work, so that the temporary files of its codecs are deleted with it."""
    folder = root.absolute() / f".{uuid.uuid4().hex}.partial"
    folder.mkdir(stat.S_IRWXU)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _signature(path: Path) -> tuple[int, int, int] | None:
    with suppress(FileNotFoundError):
        status = path.lstat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _starts_with(whole: Path, start: Path) -> bool:
    with whole.open("rb") as long, start.open("rb") as short:
        return all(long.read(len(chunk)) == chunk for chunk in iter(lambda: short.read(_CHUNK_BYTES), b""))
