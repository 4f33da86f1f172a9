"""Keeping child processes running until a signal says stop.

Children are forked, so that they share the libraries that are loaded once, here, and the settings.
The supervisor therefore has no threads and no open database connection.
"""

import ctypes
import gc
import mmap
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from setproctitle import setproctitle

from workers import logs

_STOPS = (signal.SIGINT, signal.SIGTERM)
_HANDLED = (*_STOPS, signal.SIGHUP)
_LOOK_SECONDS = 0.05
_GRACE_SECONDS = 6
_STEADY_SECONDS, _MAX_PAUSE_SECONDS = 30, 10
_SET_PARENT_DEATH_SIGNAL = 1


@dataclass
class Child:
    name: str
    main: Callable[[threading.Event], None]
    """Runs in the child, until the event asks it to stop."""
    stops_last: bool = False
    frozen_seconds: float | None = None
    """After this long without a heartbeat it is killed, and so replaced."""
    heartbeat: ctypes.c_double = field(default_factory=lambda: ctypes.c_double.from_buffer(mmap.mmap(-1, 8)))
    pid: int | None = None
    started_at: float = 0
    start_after: float = 0
    early_deaths: int = 0

    def start(self) -> None:
        parent = os.getpid()
        sys.stdout.flush()
        gc.freeze()
        signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)  # until the child has handlers of its own
        try:
            self.heartbeat.value = time.monotonic()
            self.pid, self.started_at = os.fork(), time.monotonic()
            if self.pid == 0:
                self._live(parent)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)

    def ended(self) -> int | None:
        """The exit status, or minus the signal, once: when the process is found to have ended."""
        found, status = os.waitpid(self.pid, os.WNOHANG) if self.pid else (0, 0)
        if not found:
            return None
        self.pid = None
        return os.waitstatus_to_exitcode(status)

    def keep_running(self) -> None:
        now = time.monotonic()
        if self.pid and self.frozen_seconds and now - self.heartbeat.value > self.frozen_seconds:
            logs.warning("a process is frozen, and is killed", name=self.name)
            os.kill(self.pid, signal.SIGKILL)
            self.heartbeat.value = now
        if (status := self.ended()) is not None:
            logs.warning("a process ended, and is started again", name=self.name, status=status)
            self.early_deaths = self.early_deaths + 1 if now - self.started_at < _STEADY_SECONDS else 0
            # One that was killed starts again at once. One that gave up would soon give up again.
            most = _MAX_PAUSE_SECONDS if status >= 0 else 1
            self.start_after = now + min(most, 0.1 * self.early_deaths**2)
        if self.pid is None and now >= self.start_after:
            try:
                self.start()
            except OSError as error:
                logs.warning("a process cannot be started", name=self.name, cause=error.strerror)
                self.start_after = now + _MAX_PAUSE_SECONDS

    def _live(self, parent: int) -> NoReturn:
        status, stop = 1, threading.Event()
        try:
            os.setpgid(0, 0)  # Ctrl-C must reach the supervisor alone, which stops things in order
            for number in _STOPS:
                # Setting the event in the handler itself could deadlock with the main thread's wait on it.
                signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
            signal.signal(signal.SIGTTOU, signal.SIG_IGN)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)  # as will the programs that it starts
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)
            _die_with(parent, self.heartbeat)
            setproctitle(f"pacspress: {self.name}")
            logs.rename(self.name)
            self.main(stop)
            status = 0
        except Exception:  # noqa: BLE001 - the process's edge
            logs.unforeseen("the process failed")
        finally:
            os._exit(status)


def _die_with(parent: int, heartbeat: ctypes.c_double) -> None:
    def follow() -> None:
        while os.getppid() == parent:
            heartbeat.value = time.monotonic()
            time.sleep(0.5)
        os._exit(1)

    if prctl := getattr(ctypes.CDLL(None), "prctl", None):  # at once, and also after an exec
        prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    threading.Thread(target=follow, name="follow", daemon=True).start()


def supervise(
    children: Sequence[Child],
    meanwhile: Callable[[], bool] = lambda: True,
    reload: Callable[[], None] | None = None,
) -> None:
    """`meanwhile` is called many times a second, and returns False to end it all.

    SIGHUP calls `reload`, or else stops as SIGTERM does.
    """
    signalled: list[int] = []
    for number in _HANDLED:
        signal.signal(number, lambda number, _: signalled.append(number))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)
    try:
        while True:
            if signalled:
                number = signal.Signals(signalled.pop(0))
                if number in _STOPS or reload is None:
                    logs.info("stopping", signal=number.name)
                    break
                reload()
            for child in children:
                child.keep_running()
            if not meanwhile():
                break
            time.sleep(_LOOK_SECONDS)
    finally:
        for last in (False, True):
            stop([child for child in children if child.stops_last == last])


def stop(children: Sequence[Child], grace_seconds: float = _GRACE_SECONDS) -> None:
    for number, seconds in ((signal.SIGTERM, grace_seconds), (signal.SIGKILL, _GRACE_SECONDS)):
        for child in children:
            if child.pid:
                os.kill(child.pid, number)
        deadline = time.monotonic() + seconds
        while [
            child for child in children if child.ended() is None and child.pid
        ] and time.monotonic() < deadline:
            time.sleep(0.01)
