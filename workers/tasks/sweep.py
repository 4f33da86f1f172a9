"""The sweeper. It runs in every worker, as a thread and not a task: it must work when the broker is empty."""

import time
from collections.abc import Sequence

from redis import Redis

from workers import logs
from workers.catalog import deletions, state_records
from workers.catalog.store import Store
from workers.forwarding import destinations, read_backs
from workers.jobs import leases
from workers.jobs.records import Queue
from workers.maintenance import retention, trash
from workers.tasks import broker
from workers.tasks.publisher import Publisher

_OVERDUE_SECONDS = 2
_MAX_REPUBLISHED = 20_000
_MIN_TIDY_SECONDS, _MAX_TIDY_SECONDS = 5, 900
_DELETION_SECONDS = 0.01
_STALL_LOG_SECONDS = 300
_STALLS = {
    "destination stalled": destinations.oldest_pending,
    "commitment overdue": destinations.oldest_uncommitted,
}


class Sweeper:
    def __init__(self, store: Store, publisher: Publisher, client: Redis, queues: Sequence[Queue]) -> None:
        self._store, self._publisher, self._client = store, publisher, client
        self._queues = [queue for queue in queues if queue is not Queue.DELIVERY]
        self._tidy_at = 0.0

    def use(self, store: Store) -> None:
        self._store = store

    def expire(self, dead_worker: str | None = None) -> None:
        for job in leases.expire(self._store, dead_worker):
            logs.warning("job's worker died", job=job.id, attempts=job.attempts)
            self._publisher.compress(leases.Waiting.of(job))

    def republish(self) -> None:
        """Announce again the waiting jobs whose messages may be lost. Raises `RedisError`."""
        for queue in self._queues:
            wiped = bool(self._client.set(broker.key(f"{queue}.known"), 1, nx=True))
            if not wiped and (self._client.llen(broker.key(queue)) or not self._publisher.is_idle):
                continue
            # A pull may keep messages of low priority waiting for months, which a live job must not wait out.
            only_live = not wiped and broker.has_messages(self._client, queue)
            overdue_seconds = 0 if wiped else _OVERDUE_SECONDS
            waiting = leases.waiting(
                self._store, queue, overdue_seconds, _MAX_REPUBLISHED, only_live=only_live
            )
            if waiting and self._client.set(broker.key(f"{queue}.sweeping"), 1, nx=True, ex=_OVERDUE_SECONDS):
                logs.info("jobs announced again", queue=queue, jobs=len(waiting))
                for each in waiting:
                    self._publisher.compress(each)

    def log_stalls(self) -> None:
        """One worker says so when a destination stalls, then now and again, and when that ends."""
        for name in self._store.settings.destinations:
            with self._store.database.reading() as connection:
                waits = {event: oldest(self._store, connection, name) for event, oldest in _STALLS.items()}
            for event, wait in waits.items():
                key = broker.key(f"{event.replace(' ', '-')}.{name}")
                if wait is None or not wait.is_stalled:
                    if self._client.delete(key):
                        logs.info(f"{event} no longer", destination=name)
                elif self._client.set(key, 1, nx=True, ex=_STALL_LOG_SECONDS):
                    seconds = round(wait.seconds)
                    logs.warning(event, destination=name, job=wait.job_id, seconds=seconds, cause=wait.cause)

    def tidy(self) -> None:
        """Apply retention and clear scratch. Deletions that were cut short, or paused, go on."""
        state_records.write_pending(self._store)
        deletions.purge(self._store)
        self._store.disk.cache.trim()
        if (started := time.monotonic()) < self._tidy_at:
            return
        if emptied := retention.apply(self._store):
            logs.info("retention deleted files", jobs=emptied)
        with self._store.database.reading() as connection:
            is_reading = any(
                read_backs.waiting(connection, name) for name in self._store.settings.destinations
            )
        if removed := retention.remove_old_jobs(self._store):
            logs.info("retention removed old jobs", jobs=removed)
        if erased := trash.empty(self._store) + trash.delete_old_trials(self._store):
            logs.info("instances were erased", instances=erased)
        self._store.disk.reserve_room()
        self._store.disk.clear_scratch()
        self._tidy_at = time.monotonic() + seconds_until_tidying(
            time.monotonic() - started, emptied + removed + erased, is_reading
        )


def seconds_until_tidying(last_seconds: float, deletions: int, is_reading_back: bool = False) -> float:
    """Searching takes a fiftieth of the time, or a fifth while copies are read back for the next search.

    Deleting is not counted, or files would pile up.
    """
    searching = last_seconds - deletions * _DELETION_SECONDS
    return min(max(_MIN_TIDY_SECONDS, (5 if is_reading_back else 50) * searching), _MAX_TIDY_SECONDS)
