"""Working through many files, several at once, so that one file's trouble stays its own."""

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Generic, Self, TypeVar

import typer

from service.cli.common import FAILED, WRONG_USAGE, fail, printable
from service.cli.inputs import Input
from workers import durable
from workers.dicom.errors import DicomError, NotDicomError
from workers.machine import usable_cores
from workers.pipeline.sandbox import Sandbox, SandboxError
from workers.pipeline.stoppable import StoppableSandbox

T = TypeVar("T")


class FileError(Exception):
    """This file cannot be done; the others still are."""


@dataclass(frozen=True)
class Ending(Generic[T]):
    source: Input
    value: T | None = None
    problem: str | None = None
    foreign: bool = False
    """Found in a folder and not DICOM, which is no failure."""


class Batch:
    """Its sandboxes start loading at once, while the caller goes on preparing."""

    def __init__(self, inputs: Sequence[Input], jobs: int | None, preload: str) -> None:
        self._inputs = inputs
        count = max(1, min(jobs or usable_cores(), len(inputs)))
        self._sandboxes = [StoppableSandbox(preload) for _ in range(count)]
        self._idle: SimpleQueue[Sandbox] = SimpleQueue()
        self._pool = ThreadPoolExecutor(len(self._sandboxes))

    def __enter__(self) -> Self:
        for sandbox in self._sandboxes:
            sandbox.start()
            self._idle.put(sandbox)
        return self

    def __exit__(self, *_: object) -> None:
        for sandbox in self._sandboxes:
            sandbox.stop()
        self._pool.shutdown(cancel_futures=True)
        for sandbox in self._sandboxes:
            sandbox.close()

    def run(self, verb: str, work: Callable[[Sandbox, Input], T]) -> Iterator[Ending[T]]:
        """In the inputs' order. Files that are passed over are reported here, and not yielded."""
        futures = [self._pool.submit(self._attempt, work, source) for source in self._inputs]
        with _progress(verb, len(futures)) as advance:
            for future in futures:
                future.add_done_callback(lambda _: advance())
            for future in futures:
                ending = future.result()
                if ending.problem:
                    word = "passed over" if ending.foreign else "failed"
                    print(printable(f"{word}: {ending.source.path}: {ending.problem}"), file=sys.stderr)
                if not ending.foreign:
                    yield ending

    def _attempt(self, work: Callable[[Sandbox, Input], T], source: Input) -> Ending[T]:
        if source.obstacle:
            return Ending(source, problem=source.obstacle)
        sandbox = self._idle.get()
        try:
            return Ending(source, work(sandbox, source))
        except (DicomError, SandboxError, FileError) as error:
            foreign = isinstance(error, NotDicomError) and not source.named
            return Ending(source, problem=str(error), foreign=foreign)
        except OSError as error:
            return Ending(source, problem=f"{error.strerror}: {error.filename or source.path}")
        finally:
            self._idle.put(sandbox)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        fail(f"the folder {folder} cannot be made: {error.strerror}", WRONG_USAGE)


@contextmanager
def placed(root: Path, relative: Path) -> Iterator[Path]:
    """A scratch name. What is written there gets its real name whole, and only if all goes well."""
    partial = root.absolute() / f".{uuid.uuid4().hex}.partial"
    try:
        yield partial
        if partial.exists():
            durable.move(partial, root.absolute() / relative)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _progress(verb: str, total: int) -> Iterator[Callable[[], None]]:
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    redirect = sys.stdout.isatty()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=redirect) as bar:
        task = bar.add_task(verb, total=total)
        yield lambda: bar.advance(task)


def finish(endings: Sequence[Ending[T]]) -> None:
    """Set the exit status."""
    if not endings:
        fail("no DICOM file was found")
    if any(ending.problem for ending in endings):
        raise typer.Exit(FAILED)
