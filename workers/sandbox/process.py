"""Child processes for codecs, so that a codec that crashes or hangs takes nothing else with it.

A `Pool` keeps the children. A `Sandbox` is one caller's access to a pool, and holds a child only during a
call, so it may be kept while a file is being sent. `remote` names the functions that are called.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection
from types import ModuleType
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from workers import logs
from workers.machine import usable_cores
from workers.sandbox.child import InternalError

P = ParamSpec("P")
T = TypeVar("T")

_START_SECONDS, _STALL_SECONDS = 120, 300
_WAIT_FOR_SAME_SECONDS = 2
_WAIT_BEFORE_SPARE_SECONDS = 1
_MAX_STREAMS = 256
# The work is spread over processes already; library thread pools would only fight for the same cores.
_SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}


class SandboxError(Exception):
    """The call did not end by returning, or by raising an error that the project defines."""


class HungError(SandboxError):
    """It showed no progress for too long."""


class StoppedError(Exception):
    """The work was called off. It is no `SandboxError`, so that nothing falls back and tries again."""


class BusyError(Exception):
    """No child came free in time."""


class Child:
    """A process that is kept between calls, and replaced when it dies. It ends when its parent does."""

    def __init__(self, preload: ModuleType | None, niceness: int) -> None:
        self._preload, self._niceness = preload.__name__ if preload else None, niceness
        self._process: subprocess.Popen[bytes] | None = None
        self.used_at = time.monotonic()

    def start(self) -> None:
        if self._process is not None and self._process.poll() is None:
            return
        self.close()
        ours, theirs = socket.socketpair()
        with theirs:
            # The child must run this very code, even where another copy is installed.
            program = (
                f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; "
                f"from {__package__}.child import serve; serve({theirs.fileno()}, {self._preload!r})"
            )
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", program],
                stdin=subprocess.PIPE,
                stdout=sys.__stderr__,
                pass_fds=[theirs.fileno()],
                env=_SINGLE_THREADED | dict(os.environ),
            )
        self._pipe = Connection(ours.detach())
        os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + self._niceness)

    def call(self, stall_seconds: float, function: object, arguments: object, options: object) -> object:
        try:
            self._pipe.send((function, arguments, options))
            answer = self._receive(_START_SECONDS)
            while answer is None or isinstance(answer, str):
                if answer:
                    logs.info("a codec is being compiled, which `pacspress compile` does ahead", codec=answer)
                answer = self._receive(stall_seconds)
        except (EOFError, ConnectionError):
            raise SandboxError(f"the codec's process died ({self._cause_of_death()})") from None
        except BaseException:
            self.close()
            raise
        value, error = answer
        if isinstance(error, InternalError):
            raise SandboxError(f"an internal error stopped the work ({error})")
        if error is not None:
            raise error
        return value

    def kill(self) -> None:
        """End the current call, from any thread."""
        if process := self._process:
            process.kill()

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with process:
                process.kill()
            self._pipe.close()

    def _receive(self, seconds: float) -> Any:
        if not self._pipe.poll(seconds):
            raise HungError(f"the codec made no progress for {seconds:g} seconds")
        return self._pipe.recv()

    def _cause_of_death(self) -> str:
        status = self._process.wait() if self._process else 0
        self.close()
        return signal.strsignal(-status) or "signal" if status < 0 else f"exit status {status}"


class Pool:
    """Children that start when first needed. The last one used is lent first, since its caches are warm.

    A child that has not been used for `idle_seconds` ends. A call that has waited `wait_seconds` for a child
    raises `BusyError`. `preload` is a module of `remote`, which each child imports as it starts. While
    long calls hold all children, up to `spare` more are added, so that a short call does not wait for them.
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        preload: ModuleType | None = None,
        niceness: int = 0,
        idle_seconds: float | None = None,
        wait_seconds: float | None = None,
        spare: int = 0,
    ) -> None:
        self._children = [Child(preload, niceness) for _ in range(size or min(max(2, usable_cores()), 8))]
        self._spare = [Child(preload, niceness) for _ in range(spare)]
        self._idle, self._streams = list(self._children), dict[Hashable, Child]()
        self._idle_seconds, self._wait_seconds = idle_seconds, wait_seconds
        self._threads = ThreadPoolExecutor(len(self._children))
        self._timer: threading.Timer | None = None
        self.changed = threading.Condition()
        self.closed = False

    def start(self) -> None:
        """Have every child begin loading now, rather than at its first call."""
        with self.changed:
            for child in self._idle:
                child.start()

    def submit(
        self, work: Callable[Concatenate["Sandbox", P], T], *arguments: P.args, **options: P.kwargs
    ) -> Future[T]:
        """Run `work` in a thread, with a sandbox and these arguments. Each child has one thread."""
        return self._threads.submit(work, Sandbox(self), *arguments, **options)

    def close(self) -> None:
        """Call off all work, for good, and end the children."""
        with self.changed:
            self.closed = True
            for child in self._children:
                child.kill()
            self.changed.notify_all()
        self._threads.shutdown(cancel_futures=True)
        self.end_idle()

    def end_idle(self, seconds: float = 0) -> None:
        """End the children that have been idle for this long."""
        with self.changed:
            for child in self._idle:
                if time.monotonic() - child.used_at >= seconds:
                    child.close()

    def take(self, stream: Hashable, is_stopped: Callable[[], bool]) -> Child:
        with self.changed:
            if same := self._streams.pop(stream, None):
                self.changed.wait_for(lambda: is_stopped() or same in self._idle, _WAIT_FOR_SAME_SECONDS)
            if self._spare:
                is_served = self.changed.wait_for(
                    lambda: is_stopped() or self._idle, _WAIT_BEFORE_SPARE_SECONDS
                )
                if self._spare and not is_served:
                    self._children.append(self._spare.pop())
                    self._idle.append(self._children[-1])
            if not self.changed.wait_for(lambda: is_stopped() or self._idle, self._wait_seconds):
                raise BusyError("too many images are being decoded; try again")
            if is_stopped():
                raise StoppedError
            child = same if same and same in self._idle else self._idle[-1]
            self._idle.remove(child)
            if stream is not None:
                self._streams[stream] = child
                if len(self._streams) > _MAX_STREAMS:
                    del self._streams[next(iter(self._streams))]
            return child

    def give_back(self, child: Child) -> None:
        with self.changed:
            child.used_at = time.monotonic()
            self._idle.append(child)
            self.changed.notify_all()
            if self._idle_seconds is not None and self._timer is None:
                self._end_idle_after(self._idle_seconds)

    def _end_idle_after(self, seconds: float) -> None:
        def look() -> None:
            with self.changed:
                self._timer, latest = None, max(child.used_at for child in self._children)
                is_in_use = time.monotonic() - latest < seconds
                self.end_idle(seconds)
                if is_in_use:
                    self._end_idle_after(seconds)

        self._timer = threading.Timer(seconds, look)
        self._timer.daemon = True
        self._timer.start()


class Sandbox:
    """Runs one caller's calls, one at a time, in the children of `pool`, or else in a child of its own."""

    def __init__(
        self, pool: Pool | None = None, *, preload: ModuleType | None = None, niceness: int = 0
    ) -> None:
        self._pool, self._is_shared = pool or Pool(1, preload=preload, niceness=niceness), pool is not None
        self._child: Child | None = None
        self.stopped = False
        self.failures = 0
        """Calls that crashed or hung by themselves."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Begin loading the libraries now, rather than at the first call."""
        self._pool.start()

    def call(self, function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
        """Call a function in a child. Errors that the project defines, and `OSError`, are raised again."""
        return self.call_within(_STALL_SECONDS, function, *arguments, **options)

    def call_within(
        self, stall_seconds: float, function: Callable[P, T], *arguments: P.args, **options: P.kwargs
    ) -> T:
        """As `call`. Raises `HungError` once the function has shown no progress for `stall_seconds`."""
        with self.holding() as child:
            child.start()
            try:
                if not self._is_stopped():
                    return cast(T, child.call(stall_seconds, function, arguments, options))
            except SandboxError:
                if not self._is_stopped():
                    self.failures += 1
                    raise
        raise StoppedError

    @contextmanager
    def holding(self, stream: Hashable = None) -> Iterator[Child]:
        """Keep one child for the block's calls: if possible the one that last served `stream`."""
        if self._child:
            yield self._child
            return
        self._child = child = self._pool.take(stream, self._is_stopped)
        try:
            yield child
        finally:
            with self._pool.changed:
                self._child = None
                if self._is_stopped():  # it may be dying, and must not fail another's call
                    child.close()
                self._pool.give_back(child)

    def stop(self) -> None:
        """End the current call or wait, and refuse more until `stopped` is cleared. For any thread."""
        with self._pool.changed:
            self.stopped = True
            if self._child:
                self._child.kill()
            self._pool.changed.notify_all()
        self.close()

    def close(self) -> None:
        """End the sandbox's own child, if it is idle. A later call starts another."""
        if not self._is_shared:
            self._pool.end_idle()

    def _is_stopped(self) -> bool:
        return self.stopped or self._pool.closed
