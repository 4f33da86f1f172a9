"""Working through many files, several at once, so that one file's trouble stays its own."""

import fcntl
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Generic, Self, TypeVar

import typer

from service.cli.common import FAILED, fail, printable
from service.cli.files import outputs
from service.cli.files.inputs import Input
from service.cli.files.outputs import FileError
from workers.codecs import bindings, required
from workers.dicom.errors import DicomError, NotDicomError
from workers.machine import usable_cores
from workers.sandbox import remote
from workers.sandbox.process import Pool, Sandbox, SandboxError

T = TypeVar("T")

_MEDIA_DIRECTORY = "1.2.840.10008.1.3.10"


@dataclass(frozen=True)
class Ending(Generic[T]):
    source: Input
    value: T | None = None
    problem: str | None = None
    foreign: bool = False
    """Found in a folder and not DICOM, which is no failure."""


class Batch:
    """Its sandboxes start loading at once, while the caller goes on preparing."""

    def __init__(self, inputs: Sequence[Input], jobs: int | None, preload: ModuleType, output: Path) -> None:
        self._inputs, self._output = inputs, output
        self._pool = Pool(max(1, min(jobs or usable_cores(), len(inputs))), preload=preload)
        self._held = ExitStack()

    def __enter__(self) -> Self:
        self._pool.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()
        self._held.close()

    def require_codecs(self) -> None:
        """Check the codecs' libraries in a sandbox, which has loaded them already."""
        require_codecs(lambda: Sandbox(self._pool).call(remote.codecs.required.require_bindings))

    def run(self, verb: str, work: Callable[[Sandbox, Input], T]) -> Iterator[Ending[T]]:
        """In the inputs' order. Files that are passed over are reported here, and not yielded."""
        self._held.enter_context(in_use(self._output))
        futures = [self._pool.submit(self._attempt, work, source) for source in self._inputs]
        ended = count(1)
        with progress(verb) as show:
            for future in futures:
                future.add_done_callback(lambda _: show(next(ended), len(futures)))
            for future in futures:
                ending = future.result()
                if ending.problem:
                    word = "passed over" if ending.foreign else "failed"
                    print(printable(f"{word}: {ending.source.path}: {ending.problem}"), file=sys.stderr)
                if not ending.foreign:
                    yield ending

    def _attempt(self, sandbox: Sandbox, work: Callable[[Sandbox, Input], T], source: Input) -> Ending[T]:
        if source.obstacle:
            return Ending(source, problem=source.obstacle)
        readable = source
        with ExitStack() as scratch:
            try:
                if source.member:
                    readable = replace(
                        source, path=scratch.enter_context(outputs.scratch(self._output)) / "input"
                    )
                    source.member.unpack(readable.path)
                return Ending(source, work(sandbox, readable))
            except (DicomError, SandboxError, FileError) as error:
                return _refusal(source, readable.path, error)
            except OSError as error:
                return Ending(source, problem=f"{error.strerror}: {error.filename or source.path}")


def _refusal(source: Input, file: Path, error: Exception) -> Ending[T]:
    if source.named:
        return Ending(source, problem=str(error))
    if isinstance(error, NotDicomError):
        hint = "; to have a zip searched, name it" if source.path.suffix.lower() == ".zip" else ""
        return Ending(source, problem=f"{error}{'' if source.member else hint}", foreign=True)
    if _is_dicomdir(source, file):
        return Ending(source, problem="the file is a damaged DICOMDIR, which holds no instance", foreign=True)
    return Ending(source, problem=str(error))


def _is_dicomdir(source: Input, file: Path) -> bool:
    """By its file meta information, or by its name where that is too damaged to say."""
    from workers.dicom.instance import Instance

    with suppress(DicomError, OSError), Instance(file, meta_only=True) as instance:
        if instance.sop_class_uid:
            return instance.sop_class_uid == _MEDIA_DIRECTORY
    return source.path.name.upper().removesuffix(";1").rstrip(".") == "DICOMDIR"  # as ISO 9660 may show it


def require_codecs(check: Callable[[], object] = required.require_bindings) -> None:
    """End the command with the cause if a codec's library cannot be called."""
    try:
        check()
    except (bindings.BindingError, SandboxError) as error:
        fail(error)


@contextmanager
def in_use(output: Path) -> Iterator[None]:
    """Delete what a killed run left unfinished, unless another run is writing to the folder."""
    with ExitStack() as held:
        with suppress(OSError):  # where the folder cannot be locked, nothing is deleted
            descriptor = os.open(output, os.O_RDONLY)
            held.callback(os.close, descriptor)
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                for left in output.glob(outputs.UNFINISHED):
                    shutil.rmtree(left, ignore_errors=True)
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield


@contextmanager
def progress(verb: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows how many are done, and of how many, on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _done, _total: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    redirect = sys.stdout.isatty()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=redirect) as bar:
        task = bar.add_task(verb, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def finish(endings: Sequence[Ending[T]]) -> None:
    """Set the exit status."""
    if not endings:
        fail("no DICOM file was found")
    if any(ending.problem for ending in endings):
        raise typer.Exit(FAILED)
