"""Several sandboxes, with a thread for each."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import TypeVar

from workers.sandbox.process import Sandbox
from workers.sandbox.stoppable import StoppableSandbox

T = TypeVar("T")


class SandboxPool:
    def __init__(self, count: int, preload: str) -> None:
        self._sandboxes = [StoppableSandbox(preload) for _ in range(count)]
        self._idle: SimpleQueue[Sandbox] = SimpleQueue()
        self._threads = ThreadPoolExecutor(count)

    def start(self) -> None:
        """It returns while they are still loading."""
        for sandbox in self._sandboxes:
            sandbox.start()
            self._idle.put(sandbox)

    def submit(self, work: Callable[..., T], *arguments: object) -> Future[T]:
        """`work` is given an idle sandbox, and then the arguments."""

        def run() -> T:
            sandbox = self._idle.get()
            try:
                return work(sandbox, *arguments)
            finally:
                self._idle.put(sandbox)

        return self._threads.submit(run)

    def close(self) -> None:
        """Work that has not finished is cancelled."""
        for sandbox in self._sandboxes:
            sandbox.stop()
        self._threads.shutdown(cancel_futures=True)
        for sandbox in self._sandboxes:
            sandbox.close()
