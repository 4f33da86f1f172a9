"""When a forwarder asks its destination for Storage Commitment."""

import time
from collections.abc import Sequence
from functools import partial

from workers import logs
from workers.catalog.store import Store
from workers.forwarding import commitments
from workers.forwarding.records import Delivery
from workers.forwarding.watchdog import Watchdog
from workers.net.dimse.commitment import CommitmentScu
from workers.net.transport import Transport, UnreachableError

_BATCH = 500
_BUSY_INTERVAL_SECONDS = 5
"""While instances keep coming, one request covers this many seconds of them."""
_LOST_TIME_FACTOR = 10
"""A PACS that lets requests time out may cost storage only about a tenth of the time."""
_EARLIER_SECONDS = 3600
"""How often to look for deliveries that were made without `commitment`, besides at the start."""
_AWAITED = "it has been asked for commitment, and has not reported"


class CommitmentRequester:
    def __init__(self, store: Store, name: str, storage: Transport, watchdog: Watchdog) -> None:
        self._store, self._name, self._storage = store, name, storage
        self._destination = store.settings.destinations[name]
        self._scu = CommitmentScu(
            self._destination, partial(commitments.record_report, store), watchdog.note_progress
        )
        self._looked_at = self._not_before = self._earlier_at = 0.0
        self._failures = 0
        self.batch: Sequence[Delivery] = ()

    def ask_if_due(self, *, is_busy: bool) -> None:
        now = time.monotonic()
        if now < self._not_before or (is_busy and now < self._looked_at + _BUSY_INTERVAL_SECONDS):
            return
        if self._destination.commitment and now >= self._earlier_at:
            commitments.ask_for_earlier(self._store, self._name)
            self._earlier_at = now + _EARLIER_SECONDS
        try:
            self.batch = commitments.claim(self._store, self._name, _BATCH)
            if self.batch and self._destination.commitment:
                self._ask(self.batch)
            elif self.batch:  # the setting has been turned off since
                commitments.await_report(self._store, self.batch, None, None)
            self._looked_at = 0 if len(self.batch) == _BATCH else now
        finally:
            self.batch = ()

    def close(self) -> bool:
        """True if its association was open."""
        was_open = self._scu.is_open
        self._scu.close()
        return was_open

    def _ask(self, batch: Sequence[Delivery]) -> None:
        if not self._scu.is_open:
            self._storage.close()  # a PACS may take one association at a time, or index only on release
        started, uid = time.monotonic(), commitments.begin(self._store, batch)
        try:
            self._scu.request(
                uid, [(sent.sop_class_uid, sent.sop_instance_uid) for each in batch for sent in each.sent]
            )
        except UnreachableError as error:
            commitments.abandon(self._store, uid)
            cause = f"asking for commitment failed: {error}"
            logs.warning("commitment could not be asked for", destination=self._name, cause=str(error))
            wait = min(
                self._destination.retry_max_seconds, self._destination.commitment_seconds, 2.0**self._failures
            )
            self._failures = min(self._failures + 1, 20)
            self._not_before = time.monotonic() + max(wait, _LOST_TIME_FACTOR * (time.monotonic() - started))
            commitments.await_report(self._store, batch, wait, cause)
        else:
            self._failures = 0
            commitments.await_report(self._store, batch, self._destination.commitment_seconds, _AWAITED)
