"""A child process for codecs, so that one that crashes or hangs takes nothing else with it."""

import ctypes
import os
import pkgutil
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection
from typing import Any, Self

from workers import machine
from workers.codecs import compilation

_BEAT_SECONDS = 0.25
_START_SECONDS = 120
# The work is spread over processes already; library thread pools would only fight for the same cores.
_SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}

_parent: Connection | None = None
_last_beat = 0.0
_sending = threading.Lock()


class SandboxError(Exception):
    """The call did not end by returning, or by raising an error that the project defines."""


class HungError(SandboxError):
    """It showed no progress for too long."""


class Sandbox:
    """Runs calls one at a time in a child that is kept between them, and replaced when it dies."""

    def __init__(self, preload: str = "workers.pipeline.run", *, niceness: int = 0) -> None:
        self._niceness = niceness
        self._preload = preload
        self._child: subprocess.Popen[bytes] | None = None
        self._ready = False

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Begin loading the libraries now, rather than at the first call."""
        if self._child is not None and self._child.poll() is None:
            return
        self.close()
        ours, theirs = socket.socketpair()
        with theirs:
            # The child must run this very code, even where another copy is installed.
            program = (
                f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; "
                f"from {__name__} import serve; serve({theirs.fileno()}, {self._preload!r})"
            )
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", program],
                stdin=subprocess.PIPE,
                stdout=sys.__stderr__,
                pass_fds=[theirs.fileno()],
                env=_SINGLE_THREADED | dict(os.environ),
            )
        os.setpriority(os.PRIO_PROCESS, self._child.pid, os.nice(0) + self._niceness)
        self._pipe, self._ready = Connection(ours.detach()), False

    def call(self, function: str, *arguments: object, stall_seconds: float = 300) -> Any:
        """Call `module:function`. Errors that the project defines, and `OSError`, are raised here again."""
        self.start()
        try:
            if not self._ready:
                self._ready = self._receive(_START_SECONDS) is None
            self._pipe.send((function, arguments))
            while (answer := self._receive(stall_seconds)) is None:
                pass
        except (EOFError, ConnectionError):
            raise SandboxError(f"the codec's process died ({self._cause_of_death()})") from None
        except BaseException:
            self.close()
            raise
        value, error = answer
        if error is not None:
            raise error
        return value

    def kill(self) -> None:
        """End the current call, from any thread."""
        if child := self._child:
            child.kill()

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            with child:
                child.kill()
            self._pipe.close()

    def _receive(self, seconds: float) -> Any:
        if not self._pipe.poll(seconds):
            raise HungError(f"the codec made no progress for {seconds:g} seconds")
        return self._pipe.recv()

    def _cause_of_death(self) -> str:
        status = self._child.wait() if self._child else 0
        self.close()
        return signal.strsignal(-status) or "signal" if status < 0 else f"exit status {status}"


def beat() -> None:
    """Tell the parent that work goes on. Outside a sandbox this does nothing."""
    global _last_beat
    if _parent is not None and time.monotonic() - _last_beat > _BEAT_SECONDS:
        _last_beat = time.monotonic()
        with _sending:
            _parent.send(None)


def serve(descriptor: int, preload: str) -> None:
    """The child's main loop."""
    global _parent
    for stop in (signal.SIGINT, signal.SIGTERM):  # when to stop is the parent's decision
        signal.signal(stop, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold a patient's images
    machine.yield_memory_first()
    _keep_freed_memory()
    pkgutil.resolve_name(preload)
    _parent = Connection(descriptor)
    threading.Thread(target=_beat_while_compiling, daemon=True).start()
    try:
        _parent.send(None)
        while True:
            answer = _answer(*_parent.recv())
            with _sending:
                _parent.send(answer)
    except (EOFError, ConnectionError):
        os._exit(0)


def _follow_parent() -> None:
    """Standard input closes when the parent dies, however it dies."""
    os.read(0, 1)
    os._exit(0)


def _beat_while_compiling() -> None:
    while True:
        time.sleep(_BEAT_SECONDS)
        if compilation.is_under_way():
            beat()


def _keep_freed_memory() -> None:
    """By default glibc hands each frame's buffer back to the kernel, which must zero it again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 16 << 20)
        mallopt(trim_threshold, 48 << 20)


def _answer(function: str, arguments: tuple[object, ...]) -> tuple[object, Exception | None]:
    try:
        return pkgutil.resolve_name(function)(*arguments), None
    except Exception as error:  # noqa: BLE001 - the process's edge
        if isinstance(error, OSError) and type(error).__module__ == "builtins" and error.errno:
            return None, error
        if type(error).__module__.startswith(("workers.", "service.")):
            return None, error
        # An unforeseen error's message may quote an attribute, so only its kind and place are told.
        sys.stderr.writelines([*traceback.format_tb(error.__traceback__), f"{type(error).__name__}\n"])
        return None, SandboxError(f"an internal error stopped the work ({type(error).__name__})")
