"""Writing requests to the audit log."""

import time
from dataclasses import dataclass

from service.api.access.wrong_tokens import WrongTokens
from service.auth.tokens import Role
from workers.catalog.store import Store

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
