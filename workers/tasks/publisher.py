"""Publishing Celery messages, which tell the workers that there is work."""

import threading
import time
from collections.abc import Iterator
from queue import Full
from queue import Queue as Fifo
from typing import NamedTuple

from kombu.exceptions import KombuError
from redis import RedisError

from workers import logs
from workers.catalog.records import Channel
from workers.jobs.leases import Waiting
from workers.jobs.records import Job, JobState, Queue
from workers.settings.store import StoreSettings
from workers.tasks import broker

_MAX_WAITING = 100_000
_RETRY_SECONDS = 0.5
_DELIVER_SECONDS = 0.2
"""Forwarders also poll. Woken less often, they take deliveries in batches."""
_SMALL_BYTES, _BATCH = 2 << 20, 16
"""A worker takes this many jobs at once, if none of their instances is larger."""
_GATHER_SECONDS = 0.05


class _Message(NamedTuple):
    task: str
    queue: Queue
    arguments: tuple[object, ...]
    priority: int = 0
    may_share: bool = False


class Publisher:
    """Publishes from a thread, so that no sender waits on the broker. The sweeper makes up for losses."""

    def __init__(self, settings: StoreSettings) -> None:
        self._app = broker.celery_app(settings)
        self._waiting: Fifo[_Message] = Fifo(_MAX_WAITING)
        self._delivery_announced_at = 0.0
        threading.Thread(target=self._publish, name="publisher", daemon=True).start()

    def compress(self, job: Waiting) -> None:
        is_small = job.queue is Queue.STILLS and job.input_bytes <= _SMALL_BYTES
        priority = broker.LOW_PRIORITY if job.channel is Channel.PULL else 0
        self._enqueue(_Message(broker.COMPRESS, job.queue, (job.id,), priority, is_small))

    def pull(self) -> None:
        """A pull has been started, paused, resumed or cancelled."""
        self._enqueue(_Message(broker.PULL, Queue.DELIVERY, (None,)))

    def deliver(self, *, by_hand: bool = False) -> None:
        """`by_hand` makes forwarders try destinations that they were leaving alone for a while."""
        if by_hand or time.monotonic() - self._delivery_announced_at > _DELIVER_SECONDS:
            self._delivery_announced_at = time.monotonic()
            self._enqueue(_Message(broker.DELIVER, Queue.DELIVERY, (by_hand,)))

    def announce(self, job: Job) -> None:
        """For a job that has just been made, sent again or retried."""
        if job.state is JobState.QUEUED:
            self.compress(Waiting.of(job))
        elif job.state is JobState.DONE:
            self.deliver(by_hand=True)

    @property
    def is_idle(self) -> bool:
        return self._waiting.empty()

    def _enqueue(self, message: _Message) -> None:
        try:
            self._waiting.put_nowait(message)
        except Full:
            logs.warning("a message was dropped, and will be published again")

    def _messages(self) -> Iterator[_Message]:
        """A small job is announced at once. Those that come within the next moments share a message."""
        while True:
            taken = [self._waiting.get()]
            taken += [self._waiting.get() for _ in range(self._waiting.qsize())]
            yield from (each for each in taken if not each.may_share)
            for priority in (0, broker.LOW_PRIORITY):
                ids = tuple(
                    each.arguments[0] for each in taken if each.may_share and each.priority == priority
                )
                for at in range(0, len(ids), _BATCH):
                    yield _Message(broker.COMPRESS, Queue.STILLS, ids[at : at + _BATCH], priority)
            if taken[-1].may_share:
                time.sleep(_GATHER_SECONDS)

    def _publish(self) -> None:
        producer = None
        for task, queue, arguments, priority, _ in self._messages():
            while True:
                try:
                    producer = producer or self._app.amqp.Producer(self._connect())
                    self._app.send_task(
                        task, arguments, queue=broker.key(queue), producer=producer, priority=priority
                    )
                    break
                except (KombuError, RedisError, OSError):
                    if producer is not None:
                        producer.connection.collect()
                    producer = None
                    time.sleep(_RETRY_SECONDS)

    def _connect(self) -> object:
        return self._app.connection_for_write().ensure_connection(max_retries=0)
