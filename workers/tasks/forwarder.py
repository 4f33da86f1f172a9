"""A forwarder: one thread for one destination, so that a dead one holds up no other."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from workers import logs
from workers.catalog import resolver
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.forwarding import commitments, deliveries, destinations
from workers.forwarding.dispatch import Attempt, Dispatcher
from workers.forwarding.records import Delivery
from workers.forwarding.watchdog import Watchdog
from workers.net.statuses import Action, Response
from workers.net.transport import UnreachableError
from workers.sandbox.process import Sandbox, StoppedError
from workers.tasks.commitment import CommitmentRequester
from workers.tasks.compress import NICENESS
from workers.tasks.read_back import CopyReader

_BATCH = 16
_POLL_SECONDS, _BUSY_POLL_SECONDS = 0.5, 0.1
_IDLE_ASSOCIATION_SECONDS = 10
_MAX_PROBE_SECONDS = 10
_PREPARATION_TRIES = 3
"""A codec's process that was killed looks like a file that cannot be decoded."""
_REMEMBERED_ABORTS = 16
"""Up to here the forms are tried in quick succession. Then the round starts again, at the usual pace."""
_STUCK_MARGIN_SECONDS = 5


class Forwarder(threading.Thread):
    def __init__(self, store: Store, name: str, listener_title: Callable[[], str | None]) -> None:
        super().__init__(name=name, daemon=True)
        self._store, self._destination = store, store.settings.destinations[name]
        self._watchdog = watchdog = Watchdog()
        self._transport = destinations.transport(store, name, self._destination, watchdog.note_progress)
        self._sandbox = Sandbox(niceness=NICENESS)
        self._dispatcher = Dispatcher(self._destination, self._transport, self._sandbox, store, watchdog)
        self._commitment = CommitmentRequester(store, name, self._transport, watchdog)
        self._reader = CopyReader(store, name, self._transport, self._sandbox, watchdog, listener_title)
        self._woken = threading.Event()
        self._batch: Sequence[Delivery] = ()
        self._failures = 0
        self._used_at = self._noted_at = self._suspended_until = 0.0

    @property
    def stuck_seconds(self) -> float:
        """For how long it has done nothing, once that is longer than any time-out allows; else 0."""
        idle = self._watchdog.idle_seconds
        return idle if idle > 2 * self._destination.timeout_seconds + _STUCK_MARGIN_SECONDS else 0

    def wake(self, by_hand: bool = False) -> None:
        if by_hand:
            self._suspended_until = 0
            self._reader.hurry()
        self._woken.set()

    def keep_leases(self) -> None:
        if batch := self._leased:
            deliveries.renew(self._store, batch)

    def ask_to_stop(self) -> None:
        self._sandbox.stop()
        self._woken.set()

    def give_back(self, cause: str | None = None) -> None:
        """With a `cause`, the delivery in progress counts as tried, and goes behind the others."""
        if batch := self._leased:
            if cause and self._batch:
                self._postpone(batch[0], Response(Action.RETRY, None, cause))
            deliveries.put_back(self._store, batch)

    def run(self) -> None:
        while not self._sandbox.stopped:
            self._woken.clear()
            self._watchdog.note_progress()
            try:
                if self._work():
                    continue
                if time.monotonic() - self._used_at > _IDLE_ASSOCIATION_SECONDS:
                    self._transport.close()
            except Exception:  # noqa: BLE001 - the thread's edge; its leases run out, and the work comes back
                logs.unforeseen("the forwarder failed, and is resumed", destination=self.name)
                time.sleep(_POLL_SECONDS)
            expects_more = time.monotonic() - self._used_at < _POLL_SECONDS
            self._woken.wait(_BUSY_POLL_SECONDS if expects_more else _POLL_SECONDS)
        self._disconnect()

    @property
    def _leased(self) -> Sequence[Delivery]:
        return self._batch or self._commitment.batch or self._reader.batch

    def _disconnect(self) -> None:
        self._transport.close()
        self._commitment.close()

    def _work(self) -> bool:
        """False if there was nothing to send."""
        if time.monotonic() < self._suspended_until or destinations.is_paused(self._store, self.name):
            return False
        self._batch = batch = deliveries.claim(self._store, self.name, _BATCH)
        try:
            while self._batch:
                if self._sandbox.stopped or destinations.is_paused(self._store, self.name):
                    raise StoppedError
                self._forward(self._batch[0])
                self._batch = self._batch[1:]
        except StoppedError:
            self.give_back()
            return False
        except UnreachableError as error:
            self._suspend(error)
            return False
        finally:
            self._batch = ()
        self._commitment.ask_if_due(is_busy=bool(batch))
        self._reader.read_if_due(sent=len(batch), before=self._disconnect)
        return bool(batch)

    def _forward(self, delivery: Delivery) -> None:
        self._watchdog.note_progress()
        instance = resolver.by_id(self._store, delivery.instance_id)
        if instance is None or not deliveries.is_leased(
            self._store, delivery
        ):  # cancelled since it was claimed
            return
        try:
            unchanged = delivery.unchanged_due or delivery.only_unchanged
            attempt = self._dispatcher.send(instance, delivery.aborted, unchanged=unchanged)
        except (UnreachableError, StoppedError):
            raise
        except Exception as error:  # noqa: BLE001 - one instance must not hold up those behind it
            logs.unforeseen("an instance could not be prepared", job=instance.id, destination=self.name)
            cause = error.strerror if isinstance(error, OSError) else type(error).__name__
            attempt = Attempt(Response(Action.RETRY, None, f"it could not be prepared ({cause})"))
        self._record(instance, delivery, attempt)
        if attempt.transfer_syntax and attempt.response.action is not Action.ABORTED:
            self._note_reached(took_it=attempt.response.action.is_delivered)
        self._used_at = time.monotonic()

    def _record(self, instance: StoredInstance, delivery: Delivery, attempt: Attempt) -> None:
        response = attempt.response
        if response.action is Action.DUPLICATE and instance.differing_attributes:
            response = replace(response, action=Action.FAIL)  # what it has is the other instance
        elif attempt.is_unprepared and delivery.attempts + 1 < _PREPARATION_TRIES:
            response = replace(response, action=Action.RETRY)
        fields = {"job": instance.id, "destination": self.name, "status": response.status}
        if response.action.is_delivered:
            wait = commitments.wait_before_asking(delivery) if self._destination.commitment else None
            deliveries.delivered(self._store, instance, delivery, attempt.sent, response, wait)
            doubt = None if response.action is Action.STORED else response.cause
            logs.info("delivered", **fields, form=attempt.sent[0].form, unconfirmed=doubt)
        elif response.action in (Action.RETRY, Action.ABORTED):
            self._postpone(
                delivery, response, attempt.transfer_syntax if response.action is Action.ABORTED else None
            )
            logs.warning("delivery postponed", **fields, cause=response.cause)
        else:
            deliveries.fail(self._store, delivery, response)
            logs.warning("delivery refused", **fields, cause=response.cause)

    def _postpone(
        self, delivery: Delivery, response: Response, aborted_in: str | None = None, at_least: float = 0
    ) -> None:
        is_quick = aborted_in is not None and delivery.attempts < _REMEMBERED_ABORTS
        wait = 1 if is_quick else min(self._destination.retry_max_seconds, 2.0 ** min(delivery.attempts, 20))
        if len(delivery.aborted) >= _REMEMBERED_ABORTS:
            delivery = replace(delivery, aborted=[])
        deliveries.postpone(self._store, delivery, response, max(wait, at_least), aborted_in)

    def _note_reached(self, *, took_it: bool) -> None:
        if self._failures:
            deliveries.hurry(self._store, self.name)
            destinations.note_error(self._store, self.name, None)
        if took_it and (self._failures or time.monotonic() - self._noted_at > 1):
            destinations.note_reached(self._store, self.name)
            self._noted_at = time.monotonic()
        self._failures = 0

    def _suspend(self, error: UnreachableError) -> None:
        """The whole destination waits, so that a long backlog is not tried and rewritten one by one."""
        self._transport.close()
        if self._commitment.close():  # it may take one association at a time
            self.give_back()
            return
        probe = min(self._destination.retry_max_seconds, _MAX_PROBE_SECONDS, 2 ** min(self._failures, 8))
        self._suspended_until = time.monotonic() + max(probe, error.retry_after_seconds)
        self._failures += 1
        destinations.note_error(self._store, self.name, str(error))
        logs.warning("destination unreachable", destination=self.name, cause=str(error))
        for delivery in [*self._batch[1:], self._batch[0]]:  # the one that was tried may be the cause
            self._postpone(
                delivery, Response(Action.SUSPEND, error.status, str(error)), None, error.retry_after_seconds
            )
