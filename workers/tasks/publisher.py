"""Publishing Celery messages, which tell the workers that there is work."""

import threading
import time
from queue import Full
from queue import Queue as Fifo

from kombu.exceptions import KombuError
from redis import RedisError

from workers import logs
from workers.catalog.records import Channel
from workers.jobs.records import Job, JobState, Queue
from workers.settings.store import StoreSettings
from workers.tasks import broker

_MAX_WAITING = 100_000
_RETRY_SECONDS = 0.5
_DELIVER_SECONDS = 0.2
"""Forwarders also poll. Woken less often, they take deliveries in batches."""


class Publisher:
    """Publishes from a thread, so that no sender waits on the broker. The sweeper makes up for losses."""

    def __init__(self, settings: StoreSettings) -> None:
        self._app = broker.celery_app(settings)
        self._waiting: Fifo[tuple[str, Queue, tuple[object, ...], int]] = Fifo(_MAX_WAITING)
        self._delivery_announced_at = 0.0
        threading.Thread(target=self._publish, name="publisher", daemon=True).start()

    def compress(self, job_id: str, queue: Queue, channel: Channel) -> None:
        self._enqueue(
            broker.COMPRESS, queue, job_id, priority=broker.LOW_PRIORITY if channel is Channel.PULL else 0
        )

    def pull(self) -> None:
        """A pull has been started, paused, resumed or cancelled."""
        self._enqueue(broker.PULL, Queue.DELIVERY, None)

    def deliver(self, *, by_hand: bool = False) -> None:
        """`by_hand` makes forwarders try destinations that they were leaving alone for a while."""
        if by_hand or time.monotonic() - self._delivery_announced_at > _DELIVER_SECONDS:
            self._delivery_announced_at = time.monotonic()
            self._enqueue(broker.DELIVER, Queue.DELIVERY, by_hand)

    def announce(self, job: Job) -> None:
        """For a job that has just been made, sent again or retried."""
        if job.state is JobState.QUEUED:
            self.compress(job.id, job.queue, job.instance.door)
        elif job.state is JobState.DONE:
            self.deliver(by_hand=True)

    @property
    def is_idle(self) -> bool:
        return self._waiting.empty()

    def _enqueue(self, task: str, queue: Queue, *arguments: object, priority: int = 0) -> None:
        try:
            self._waiting.put_nowait((task, queue, arguments, priority))
        except Full:
            logs.warning("a message was dropped, and will be published again")

    def _publish(self) -> None:
        producer = None
        while True:
            task, queue, arguments, priority = self._waiting.get()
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
