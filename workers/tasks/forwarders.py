"""A delivery worker's forwarders, and the replacement of one that is stuck."""

import time
from collections.abc import Iterable

from workers import logs
from workers.jobs import destinations
from workers.jobs.store import Store
from workers.tasks.forwarder import Forwarder

_MAX_STUCK_THREADS = 3
"""For each destination. A thread that waits in the kernel, as on a dead share, ends only on its return."""


class Forwarders:
    def __init__(self, store: Store, names: Iterable[str]) -> None:
        self._store = store
        self._names = list(names)
        self._running: dict[str, Forwarder] = {}
        self._stuck: list[Forwarder] = []

    def start(self) -> None:
        """Start one for each destination that has none."""
        self._stuck = [each for each in self._stuck if each.is_alive()]
        for name in self._names:
            if (
                name not in self._running
                and sum(each.name == name for each in self._stuck) < _MAX_STUCK_THREADS
            ):
                self._running[name] = forwarder = Forwarder(self._store, name)
                forwarder.start()

    def wake(self, by_hand: bool) -> None:
        for forwarder in list(self._running.values()):
            forwarder.wake(by_hand)

    def keep_leases(self) -> None:
        for forwarder in list(self._running.values()):
            forwarder.keep_leases()

    def replace_stuck(self) -> None:
        for name, forwarder in list(self._running.items()):
            if seconds := forwarder.stuck_seconds:
                cause = f"sending made no progress for {seconds:.0f} seconds, and was started again"
                logs.warning("a stuck forwarder is replaced", destination=name, cause=cause)
                forwarder.ask_to_stop()
                self._stuck.append(self._running.pop(name))
                forwarder.give_back(cause)
                destinations.note_error(self._store, name, cause)
        self.start()

    def ask_to_stop(self) -> None:
        self._names = []
        for forwarder in list(self._running.values()):
            forwarder.ask_to_stop()

    def give_back(self, deadline: float) -> None:
        for forwarder in list(self._running.values()):
            forwarder.join(max(0, deadline - time.monotonic()))
            forwarder.give_back()
