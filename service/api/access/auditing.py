"""Writing requests to the audit log."""

import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from sqlalchemy.exc import DBAPIError

from service.auth.tokens import Role
from workers import logs
from workers.catalog.store import Store
from workers.database import audit_log

_QUIET_SECONDS = 300
_MAX_REMEMBERED = 10_000


@dataclass(frozen=True)
class Caller:
    name: str
    role: Role
    address: str
    anonymous: bool = False
    """With no login, where `require_login` is false."""


class Auditor:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.wrong_tokens = WrongTokens(store)
        self._recorded: dict[tuple[Caller, str, str, str], float] = {}

    def record(self, caller: Caller, action: str, *targets: str) -> None:
        self._store.audit(caller.name, action, *targets, address=caller.address)

    def record_once(self, caller: Caller, action: str, target: str, unlogged: str = "") -> None:
        """For what is much repeated, such as polling and playing: one entry in five minutes.

        `unlogged` tells requests apart by what the log must not hold.
        """
        key, now = (caller, action, target, unlogged), time.monotonic()
        if now - self._recorded.get(key, -_QUIET_SECONDS) >= _QUIET_SECONDS:
            self.record(caller, action, target)
            if len(self._recorded) >= _MAX_REMEMBERED:
                self._recorded.clear()
            self._recorded[key] = now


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
