"""What runs in a sandbox's child process.

It answers each call, after a `None` for each sign of progress, and the name of each codec that it compiles.
"""

import ctypes
import importlib
import os
import pickle
import resource
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection

from workers import heartbeat, logs, machine
from workers.codecs import compilation


class InternalError(Exception):
    """An error that nobody foresaw. Its message might quote an attribute, so this holds only its kind."""


def serve(descriptor: int, preload: str | None) -> None:
    """Answer calls until the parent has gone."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # when to stop is the parent's decision
        signal.signal(stop, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold a patient's images
    machine.yield_memory_first()
    _keep_freed_memory()
    logs.silence_pydicom()
    if preload:
        importlib.import_module(preload)
    parent, sending = Connection(descriptor), threading.Lock()

    def send(message: object = None) -> None:
        with sending:
            parent.send(message)

    heartbeat.send_to(send)
    compilation.listeners.append(send)
    threading.Thread(target=_beat_while_compiling, daemon=True).start()
    try:
        while True:
            send(_answer(parent.recv_bytes(), send))
    except (EOFError, ConnectionError):
        os._exit(0)


def _answer(request: bytes, tell_loaded: Callable[[], None]) -> tuple[object, Exception | None]:
    try:
        function, arguments, options = pickle.loads(request)  # it imports the function's module
        tell_loaded()
        return function(*arguments, **options), None
    except Exception as error:  # noqa: BLE001 - the process's edge
        if isinstance(error, OSError) and type(error).__module__ == "builtins" and error.errno:
            return None, error
        if type(error).__module__.startswith(("workers.", "service.")):
            return None, error
        sys.stderr.writelines([*traceback.format_tb(error.__traceback__), f"{type(error).__name__}\n"])
        return None, InternalError(type(error).__name__)


def _follow_parent() -> None:
    """Standard input closes when the parent dies, however it dies."""
    os.read(0, 1)
    os._exit(0)


def _beat_while_compiling() -> None:
    while True:
        time.sleep(heartbeat.INTERVAL_SECONDS)
        if compilation.is_under_way():
            heartbeat.beat()


def _keep_freed_memory() -> None:
    """By default glibc hands each frame's buffer back to the kernel, which must zero it again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 16 << 20)
        mallopt(trim_threshold, 48 << 20)
