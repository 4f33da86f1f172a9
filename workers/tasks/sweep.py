"""The sweeper. It runs in every worker, as a thread and not a task: it must work when the broker is empty."""

import time
from collections.abc import Sequence

from redis import Redis

from workers import logs
from workers.jobs import leases, retention
from workers.jobs.records import Queue
from workers.jobs.store import Store
from workers.tasks import broker
from workers.tasks.bell import Bell

_OVERDUE_SECONDS = 2
_MAX_REPUBLISHED = 20_000
_MIN_TIDY_SECONDS = 5


class Sweeper:
    def __init__(self, store: Store, bell: Bell, client: Redis, queues: Sequence[Queue]) -> None:
        self._store, self._bell, self._client = store, bell, client
        self._queues = [queue for queue in queues if queue is not Queue.DELIVERY]
        self._tidy_at = 0.0

    def expire(self, dead_worker: str | None = None) -> None:
        for job in leases.expire(self._store, dead_worker):
            logs.warning("job's worker died", job=job.id, attempts=job.attempts)
            self._bell.compress(job.id, job.queue)

    def republish(self) -> None:
        """Announce again the waiting jobs whose messages may be lost. Raises `RedisError`."""
        for queue in self._queues:
            wiped = bool(self._client.set(broker.key(f"{queue}.known"), 1, nx=True))
            if not wiped and (self._client.llen(broker.key(queue)) or not self._bell.is_idle):
                continue
            waiting = leases.waiting(
                self._store, queue, time.time() - (0 if wiped else _OVERDUE_SECONDS), _MAX_REPUBLISHED
            )
            if waiting and self._client.set(broker.key(f"{queue}.sweeping"), 1, nx=True, ex=_OVERDUE_SECONDS):
                logs.info("jobs announced again", queue=queue, jobs=len(waiting))
                for job_id in waiting:
                    self._bell.compress(job_id, queue)

    def tidy(self) -> None:
        """Apply retention and clear scratch, taking at most a fiftieth of the time."""
        if (started := time.monotonic()) < self._tidy_at:
            return
        if count := retention.apply(self._store):
            logs.info("retention deleted files", jobs=count)
        self._store.files.clear_scratch()
        self._tidy_at = time.monotonic() + max(_MIN_TIDY_SECONDS, 50 * (time.monotonic() - started))
