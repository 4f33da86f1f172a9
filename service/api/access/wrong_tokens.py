"""Wrong tokens in the audit log, at a rate that lets nobody without a login fill the database."""

import threading
from collections import Counter
from contextlib import suppress

from sqlalchemy.exc import DBAPIError

from workers import logs
from workers.catalog.store import Store
from workers.database import audit_log

_ACTOR = "unknown"
_PERIOD_SECONDS = 300
_MAX_FROM_ONE_ADDRESS, _MAX_IN_ALL = 5, 100
"""In a period. The first keeps one client that repeats a revoked token from hiding the others."""


class WrongTokens:
    """Those past the limits are only counted, and the count is one entry when the period ends."""

    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self._listed: Counter[str] = Counter()
        self._unlisted = 0

    def note(self, address: str, route: str) -> None:
        with self._lock:
            if not self._listed:
                timer = threading.Timer(_PERIOD_SECONDS, self.end_period)
                timer.daemon = True
                timer.start()
            if self._listed[address] >= _MAX_FROM_ONE_ADDRESS or self._listed.total() >= _MAX_IN_ALL:
                self._unlisted += 1
                return
            self._listed[address] += 1
        logs.warning("authentication failed", address=address)
        self._add("wrong-token", route, address)

    def end_period(self) -> None:
        with self._lock:
            unlisted, self._unlisted, self._listed = self._unlisted, 0, Counter()
        if unlisted:
            logs.warning("further authentications failed", count=unlisted)
            self._add("more-wrong-tokens", str(unlisted), None)

    def _add(self, action: str, target: str, address: str | None) -> None:
        """A full disk must not change the answer that the caller gets. The log has the event too."""
        with suppress(DBAPIError, OSError), self._store.database.writing() as connection:
            audit_log.add(connection, _ACTOR, action, target, address=address)
