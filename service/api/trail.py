"""Writing requests to the audit log."""

import time
from dataclasses import dataclass

from service.api.wrong_tokens import WrongTokens
from workers.jobs import audit_log
from workers.jobs.store import Store
from workers.jobs.tokens import Role

_QUIET_SECONDS = 300
_MAX_REMEMBERED = 10_000


@dataclass(frozen=True)
class Caller:
    name: str
    role: Role
    address: str
    anonymous: bool = False
    """On loopback, with no login."""


class Trail:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.wrong_tokens = WrongTokens(store)
        self._noted: dict[tuple[Caller, str, str, str], float] = {}

    def note(self, caller: Caller, action: str, *targets: str) -> None:
        if targets:
            with self._store.database.writing() as connection:
                audit_log.add(connection, caller.name, action, *targets, address=caller.address)

    def note_once(self, caller: Caller, action: str, target: str, unlogged: str = "") -> None:
        """For what is much repeated, such as polling and playing: one entry in five minutes.

        `unlogged` tells requests apart by what the log must not hold.
        """
        key, now = (caller, action, target, unlogged), time.monotonic()
        if now - self._noted.get(key, -_QUIET_SECONDS) >= _QUIET_SECONDS:
            self.note(caller, action, target)
            if len(self._noted) >= _MAX_REMEMBERED:
                self._noted.clear()
            self._noted[key] = now
