"""A delivery worker's forwarders, and the replacement of one that is stuck or whose settings have changed."""

import time
from collections.abc import Callable, Iterable

from workers import logs
from workers.catalog.store import Store
from workers.forwarding import deliveries, destinations
from workers.tasks.forwarder import Forwarder

_MAX_STUCK_THREADS = 3
"""For each destination. A thread that waits in the kernel, as on a dead share, ends only on its return."""
_HANDOVER_SECONDS = 2
"""For the old forwarder to release its association, since a PACS may take one at a time."""


class Forwarders:
    """`listener_title` gives the AE title to which a destination is to move its copies."""

    def __init__(
        self, store: Store, names: Iterable[str], listener_title: Callable[[], str | None] = lambda: None
    ) -> None:
        self._store, self._listener_title = store, listener_title
        self._names = list(names)
        self._running: dict[str, Forwarder] = {}
        self._finishing: list[Forwarder] = []
        """Their settings have changed. Each ends after the instance that it is sending."""
        self._stuck: list[Forwarder] = []
        self._is_stopping = False

    def start(self) -> None:
        """Start one for each destination that has none."""
        self._stuck = [each for each in self._stuck if each.is_alive()]
        self._finishing = [each for each in self._finishing if each.is_alive()]
        for name in self._names:
            stuck = sum(each.name == name for each in self._stuck)
            if name not in self._running and stuck < _MAX_STUCK_THREADS and not self._is_stopping:
                forwarder = Forwarder(self._store, name, self._listener_title)
                forwarder.start()
                self._running[name] = forwarder

    def use(self, store: Store) -> None:
        """Go by this store's destinations. The forwarder of one that has not changed is left alone."""
        old, new = self._store.settings.destinations, store.settings.destinations
        changed = [name for name in old if old[name] != new.get(name)]
        self._store, self._names = store, list(new)
        leaving = [self._running[name] for name in changed if name in self._running]
        self._finishing += leaving
        for forwarder in leaving:
            del self._running[forwarder.name]
            forwarder.ask_to_stop()
        _join(leaving, time.monotonic() + _HANDOVER_SECONDS)
        for name in changed:
            deliveries.hurry(store, name)  # the change may be what they have been waiting for
        self.start()

    def wake(self, by_hand: bool) -> None:
        for forwarder in self._active():
            forwarder.wake(by_hand)

    def keep_leases(self) -> None:
        for forwarder in self._active():
            forwarder.keep_leases()

    def replace_stuck(self) -> None:
        for forwarder in self._active():
            if seconds := forwarder.stuck_seconds:
                cause = f"sending made no progress for {seconds:.0f} seconds, and was started again"
                logs.warning("a stuck forwarder is replaced", destination=forwarder.name, cause=cause)
                forwarder.ask_to_stop()
                self._stuck.append(forwarder)
                if forwarder in self._finishing:
                    self._finishing.remove(forwarder)
                else:
                    del self._running[forwarder.name]
                forwarder.give_back(cause)
                destinations.note_error(self._store, forwarder.name, cause)
        self.start()

    def ask_to_stop(self) -> None:
        self._is_stopping = True
        for forwarder in self._active():
            forwarder.ask_to_stop()

    def give_back(self, deadline: float) -> None:
        _join(self._active(), deadline)
        for forwarder in self._active():
            forwarder.give_back()

    def _active(self) -> list[Forwarder]:
        return [*self._running.values(), *filter(Forwarder.is_alive, self._finishing)]


def _join(forwarders: Iterable[Forwarder], deadline: float) -> None:
    for forwarder in forwarders:
        forwarder.join(max(0, deadline - time.monotonic()))
