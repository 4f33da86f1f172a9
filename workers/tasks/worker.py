"""One worker process: Celery's consumer, with the threads that keep its leases and sweep."""

import threading
import time
from collections.abc import Callable, Sequence

from redis import RedisError

from workers import logs
from workers.catalog.index import backlog
from workers.catalog.store import Store
from workers.jobs.records import Queue
from workers.maintenance.compaction import claims
from workers.maintenance.scrub import Scrubber
from workers.settings.store import StoreSettings
from workers.tasks import broker, commitment_reports, presence
from workers.tasks.answerer import Answerer
from workers.tasks.compactor import Compactor
from workers.tasks.compress import Compressor
from workers.tasks.forwarders import Forwarders
from workers.tasks.publisher import Publisher
from workers.tasks.puller import Puller, PullIntake
from workers.tasks.sweep import Sweeper

_STALL_SECONDS = 10
_STOP_SECONDS = 3
_RELOAD_SECONDS = 0.25
_COMPACT_SECONDS = 0.5
_RETRY_SECONDS = 0.25


class Worker:
    """`settings` gives those in force, which a reload may change."""

    def __init__(
        self,
        settings: Callable[[], StoreSettings],
        name: str,
        queues: Sequence[Queue],
        stop: threading.Event,
        intake: Callable[[Store, Publisher], PullIntake],
    ) -> None:
        self._store = store = Store.open(settings())
        self._settings, self._name, self._queues, self._stop = settings, name, queues, stop
        self._client, publisher = broker.client(store.settings), Publisher(store.settings)
        compresses = set(queues) != {Queue.DELIVERY}
        self._compressor = Compressor(store, publisher, name) if compresses else None
        self._compactor = Compactor(store, name) if compresses else None
        self._scrubber = Scrubber(store, stop)
        names = store.settings.destinations if Queue.DELIVERY in queues else ()
        pull_intake = intake(store, publisher)
        self._forwarders = Forwarders(store, names, pull_intake.ae_title)
        self._sweeper = Sweeper(store, publisher, self._client, queues)
        self._reporters = commitment_reports.Reporters()
        pulls = Queue.DELIVERY in queues
        self._puller = Puller(self._current, pull_intake, name) if pulls else None
        self._active_at = time.monotonic()
        self._in_task = self._has_read_store = False

    def run(self) -> None:
        """Until asked to stop, or until the consumer has stalled and the process had better be replaced."""
        self._sweeper.expire(dead_worker=self._name)
        claims.expire(self._store, dead_worker=self._name)
        consumer = threading.Thread(target=self._consumer().start, name="celery", daemon=True)
        consumer.start()
        self._forwarders.start()
        self._every(min(2, self._store.settings.workers.lease_seconds / 4), self._keep_leases)
        self._every(1, self._sweep)
        self._every(_COMPACT_SECONDS, self._compact)
        if Queue.DELIVERY in self._queues:
            self._every(1, self._scrub)
            self._every(1, self._scrubber.repair)
            self._every(_RELOAD_SECONDS, self._keep_forwarders)
            self._every(1, self._tidy)
            self._every(1, self._index)
            self._every(0.5, lambda: self._reporters.start_due(self._current()))
        if self._compressor:
            self._every(0, Answerer(self._current, self._client).step)
        if self._puller:
            self._every(0, self._puller.step)
        beats = presence.announce(self._client, self._describe, self._stop)
        while not self._stop.wait(1):
            if not consumer.is_alive() or self._has_stalled():
                logs.warning("the worker has stopped consuming, and is restarted")
                self._stop.set()
        self._shut_down()
        beats.join(1)

    def _consumer(self) -> threading.Thread:
        app = broker.celery_app(self._store.settings)
        app.set_default()  # the solo pool looks its tasks up there
        handlers: dict[str, Callable[..., None]] = {
            broker.COMPRESS: self._compress,
            broker.DELIVER: self._deliver,
            broker.PULL: self._pull,
        }
        for name, handler in handlers.items():
            app.task(name=name, shared=False, typing=False)(self._task(handler))
        queues = [broker.key(queue) for queue in self._queues]
        no_cluster = {f"without_{what}": True for what in ("gossip", "mingle", "heartbeat")}
        controller: threading.Thread = app.WorkController(
            hostname=self._name, queues=queues, pool_cls="solo", concurrency=1, **no_cluster
        )
        return controller

    def _task(self, handler: Callable[..., None]) -> Callable[..., None]:
        def task(*arguments: object) -> None:
            self._in_task = True
            try:
                handler(*arguments)
            except Exception:  # noqa: BLE001 - the task's edge; the lease runs out, and the job comes back
                logs.unforeseen("a task failed", job=arguments[0])
            finally:
                self._active_at, self._in_task = time.monotonic(), False

        return task

    def _compress(self, *job_ids: str) -> None:
        if self._compressor:
            self._compressor.use(self._current())
            self._compressor.run(*job_ids)

    def _deliver(self, by_hand: bool) -> None:
        self._forwarders.wake(by_hand)

    def _pull(self, _: None) -> None:
        if self._puller:
            self._puller.wake()

    def _describe(self) -> presence.Process:
        job = self._compressor and self._compressor.job
        return presence.Process(self._name, self._queues, job.id if job else None)

    def _keep_leases(self) -> None:
        if self._compressor:
            self._compressor.keep_lease()
        if self._compactor:
            self._compactor.keep_lease()
        self._forwarders.keep_leases()
        if self._puller:
            self._puller.keep_leases()

    def _current(self) -> Store:
        return self._store.under(self._settings())

    def _keep_forwarders(self) -> None:
        self._forwarders.use(self._current())
        self._forwarders.replace_stuck()

    def _compact(self) -> None:
        while self._compactor and not self._stop.is_set():
            self._compactor.use(self._current())
            if not self._compactor.run_next():
                return

    def _scrub(self) -> None:
        while not self._stop.is_set():
            self._scrubber.use(self._current())
            if not self._scrubber.step():
                return

    def _tidy(self) -> None:
        self._sweeper.use(self._current())
        self._sweeper.tidy()

    def _index(self) -> None:
        if not self._has_read_store:
            backlog.follow_setting(self._store)
            backlog.obey_unread_notes(self._store)
            self._has_read_store = True
        if waiting := backlog.size(self._store):
            logs.info("indexing stored instances", instances=waiting)
            while not self._stop.is_set() and backlog.step(self._store):
                pass
            logs.info("stored instances indexed", left=backlog.size(self._store))
        while (
            not self._stop.is_set() and backlog.is_empty(self._store) and backlog.read_performers(self._store)
        ):
            pass

    def _sweep(self) -> None:
        self._sweeper.use(self._current())
        self._sweeper.expire()
        self._sweeper.republish()
        self._sweeper.log_stalls()

    def _every(self, seconds: float, periodic_task: Callable[[], None]) -> None:
        def repeat() -> None:
            failing = False
            while not self._stop.is_set():
                try:
                    periodic_task()
                    failing = False
                except RedisError:
                    pass  # `presence` says so
                except Exception:  # noqa: BLE001 - the thread's edge; the database may be away
                    if not failing:
                        logs.unforeseen("a periodic task failed, and will be tried again")
                    failing = True
                self._stop.wait(max(seconds, _RETRY_SECONDS) if failing else seconds)

        threading.Thread(target=repeat, daemon=True).start()

    def _has_stalled(self) -> bool:
        """Celery has been seen to stop consuming after a reconnect: messages wait, and we sit idle."""
        try:
            waiting = any(broker.has_messages(self._client, queue) for queue in self._queues)
        except RedisError:
            waiting = False
        if self._in_task or not waiting:
            self._active_at = time.monotonic()
        return time.monotonic() - self._active_at > _STALL_SECONDS

    def _shut_down(self) -> None:
        deadline = time.monotonic() + _STOP_SECONDS
        self._forwarders.ask_to_stop()
        if self._puller:
            self._puller.close()
        if self._compressor:
            self._compressor.close(_STOP_SECONDS)
        if self._compactor:
            self._compactor.close(max(0, deadline - time.monotonic()))
        self._forwarders.give_back(deadline)
