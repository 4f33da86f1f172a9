"""Rebuilds into the cache, at the lowest priority, the loops that a viewer is about to ask for."""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from itertools import accumulate

from workers import logs
from workers.catalog import reading, resolver
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.sandbox.process import Pool, Sandbox

_NICENESS, _IDLE_SECONDS = 19, 60
_MOST_WAITING = 256
_SHARE_OF_CACHE = 0.5
"""One request may fill this much, so that its last loops do not push its first ones out."""


class Rebuilder:
    """One child does the work, and takes the series that was asked for last first."""

    def __init__(self) -> None:
        self._pool = Pool(1, niceness=_NICENESS, idle_seconds=_IDLE_SECONDS)
        self._waiting: OrderedDict[str, Store] = OrderedDict()
        self._lock, self._is_working = threading.Lock(), False

    def expect(self, store: Store, instances: Iterable[StoredInstance]) -> None:
        if not (loops := [each for each in instances if _needs_rebuilding(store, each)]):
            return
        room = _SHARE_OF_CACHE * store.disk.cache.room()
        sums = accumulate(each.input_bytes for each in loops)
        fitting = [each for each, size in zip(loops, sums, strict=True) if size <= room]
        with self._lock:
            for each in reversed(fitting):
                self._waiting[each.id] = store
                self._waiting.move_to_end(each.id)
            while len(self._waiting) > _MOST_WAITING:
                self._waiting.popitem(last=False)
            if self._waiting and not self._is_working:
                self._is_working = True
                threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        """A failure is left for the viewer's own request to meet. Damage has been recorded by then."""
        while True:
            with self._lock:
                if not self._waiting:
                    self._is_working = False
                    return
                instance_id, store = self._waiting.popitem()
            try:
                instance = resolver.by_id(store, instance_id)
                if instance and instance.state is State.CURRENT and _needs_rebuilding(store, instance):
                    with reading.opened_original(store, instance, Sandbox(self._pool)):
                        pass
            except Exception as error:  # noqa: BLE001 - the thread's edge
                logs.warning("an original was not rebuilt ahead", job=instance_id, cause=type(error).__name__)


def _needs_rebuilding(store: Store, instance: StoredInstance) -> bool:
    """Frames of a result in a standard syntax are served from that result."""
    result = instance.result
    if not (result and instance.compacted and instance.frames > 1 and result.damage is None):
        return False
    return result.transfer_syntax == syntaxes.ARCHIVE and not store.disk.cache.holds(result.key)
