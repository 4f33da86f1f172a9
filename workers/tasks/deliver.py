"""A courier: one thread for one destination, so that a dead one holds up no other."""

import threading
import time
from collections.abc import Sequence
from functools import partial

from workers import logs
from workers.delivery.base import Answer, UnreachableError, Verdict
from workers.delivery.cstore import CStore
from workers.delivery.dispatch import Dispatcher, transport_for
from workers.jobs import commitments, deliveries, destinations, holdings, queries
from workers.jobs.records import Delivery, DeliveryState
from workers.jobs.store import Store
from workers.pipeline.stoppable import StoppableSandbox, StoppedError
from workers.tasks.compress import NICENESS

_BATCH = 16
_LOOK_SECONDS = 0.5
_LINGER_SECONDS = 10
"""How long an unused association stays open, for the next instance or a commitment's answer."""
_MAX_PROBE_SECONDS = 10


class Courier(threading.Thread):
    def __init__(self, store: Store, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self._store, self._destination = store, store.settings.destinations[name]
        self._transport = transport_for(self._destination)
        if isinstance(self._transport, CStore):
            self._transport.on_commitment = partial(commitments.record_answer, store)
        self._sandbox = StoppableSandbox(niceness=NICENESS)
        self._dispatcher = Dispatcher(self._destination, self._transport, self._sandbox, store.files.scratch)
        self._woken = threading.Event()
        self._held: Sequence[Delivery] = ()
        self._failures = 0
        self._used_at = self._resting_until = 0.0

    def wake(self, by_hand: bool = False) -> None:
        if by_hand:
            self._resting_until = 0
        self._woken.set()

    def keep_leases(self) -> None:
        if held := self._held:
            deliveries.renew(self._store, held)

    def ask_to_stop(self) -> None:
        self._sandbox.stop()
        self._woken.set()

    def give_back(self) -> None:
        if held := self._held:
            deliveries.put_back(self._store, held)

    def run(self) -> None:
        while not self._sandbox.stopped:
            self._woken.clear()
            try:
                if self._round():
                    continue
                if time.monotonic() - self._used_at > _LINGER_SECONDS:
                    self._transport.close()
            except Exception:  # noqa: BLE001 - the thread's edge; its leases run out, and the work comes back
                logs.unforeseen("the courier stumbled", destination=self.name)
                time.sleep(_LOOK_SECONDS)
            self._woken.wait(_LOOK_SECONDS)
        self._transport.close()

    def _round(self) -> bool:
        """False if there was nothing to do."""
        if time.monotonic() < self._resting_until or destinations.is_paused(self._store, self.name):
            return False
        self._held = batch = deliveries.claim(self._store, self.name, _BATCH)
        left = list(batch)
        try:
            for delivery in [each for each in batch if each.state is DeliveryState.PENDING]:
                if self._sandbox.stopped or destinations.is_paused(self._store, self.name):
                    raise StoppedError
                self._send(delivery)
                left.remove(delivery)
            if left:
                self._ask_commitment(left)
        except StoppedError:
            self.give_back()
        except UnreachableError as error:
            self._unreachable(left, str(error))
        finally:
            self._held = ()
        if batch:
            self._used_at = time.monotonic()
        return bool(batch)

    def _send(self, delivery: Delivery) -> None:
        store, job = self._store, queries.job(self._store, delivery.job_id)
        if job is None or not deliveries.is_held(store, delivery):  # cancelled since it was claimed
            return
        try:
            answer, sent = self._dispatcher.send(holdings.holding(store, job))
        except (UnreachableError, StoppedError):
            raise
        except Exception as error:  # noqa: BLE001 - one instance must not hold up those behind it
            logs.unforeseen("a delivery stumbled", job=job.id, destination=self.name)
            cause = error.strerror if isinstance(error, OSError) else type(error).__name__
            answer, sent = Answer(Verdict.TRY_LATER, None, f"it could not be made ready ({cause})"), []
        fields = {"job": job.id, "destination": self.name, "status": answer.status}
        if answer.verdict is Verdict.TAKEN:
            deliveries.delivered(
                store, delivery, sent, answer.status, then_commit=self._destination.commitment
            )
            logs.info("delivered", **fields, form=sent[0].form)
            self._reached()
        elif answer.verdict is Verdict.TRY_LATER:
            deliveries.postpone(
                store, delivery, answer.status, answer.detail, self._destination.retry_max_seconds
            )
            logs.warning("delivery postponed", **fields)
        else:
            deliveries.fail(store, delivery, answer.status, answer.detail)
            logs.warning("delivery refused", **fields)

    def _ask_commitment(self, batch: Sequence[Delivery]) -> None:
        store, destination = self._store, self._destination
        if not (destination.commitment and isinstance(self._transport, CStore)):
            commitments.await_answer(store, batch, None, None)
            return
        uid = commitments.begin(store, batch)
        instances = [(sent.sop_class_uid, sent.sop_instance_uid) for each in batch for sent in each.sent]
        try:
            answer = self._transport.request_commitment(uid, instances)
        except UnreachableError:
            commitments.abandon(store, uid)
            raise
        wait, detail = destination.commitment_seconds, "waiting for its commitment"
        if answer.verdict is not Verdict.TAKEN:
            commitments.abandon(store, uid)
            detail = f"asking for commitment failed: {answer.detail}"
            if answer.verdict is Verdict.TRY_LATER:
                wait = min(wait, destination.retry_max_seconds)
        commitments.await_answer(store, batch, wait, detail)

    def _reached(self) -> None:
        if self._failures:
            deliveries.hurry(self._store, self.name)
        if self._failures or time.monotonic() - self._used_at > 1:
            destinations.note_reached(self._store, self.name)
        self._failures, self._used_at = 0, time.monotonic()

    def _unreachable(self, batch: Sequence[Delivery], cause: str) -> None:
        """The whole destination rests, so that a long backlog is not tried and rewritten one by one."""
        self._transport.close()
        most = self._destination.retry_max_seconds
        self._resting_until = time.monotonic() + min(most, _MAX_PROBE_SECONDS, 2 ** min(self._failures, 8))
        self._failures += 1
        destinations.note_error(self._store, self.name, cause)
        logs.warning("destination unreachable", destination=self.name, cause=cause)
        for delivery in batch:
            if delivery.state is DeliveryState.PENDING:
                deliveries.postpone(self._store, delivery, None, cause, most)
        deliveries.put_back(self._store, batch)
