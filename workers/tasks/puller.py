"""Runs pulls in the delivery worker: a thread for each search, and for each study in progress."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from sqlalchemy.exc import DBAPIError

from workers import logs
from workers.catalog import store_id
from workers.catalog.store import Store
from workers.net import peers
from workers.net.retrieval import search
from workers.net.retrieval.source import Receiver, Sink, Source, SourceError, StoppedError
from workers.pulls import leases, queries, study_jobs
from workers.pulls.records import ACTIVE, Pull, PullState, PullStudy
from workers.pulls.study import StudyFetch
from workers.settings.remote import Peer
from workers.storage.disk import MB

_POLL_SECONDS = 1
_IDLE_SECONDS = 2
_SAVE_SECONDS = 1
_LOG_SECONDS = 300
"""At the limit of its backlog, a pull waits again after every study."""


class PullIntake(Protocol):
    """The service's intake, which routes what is pulled as it does anything else."""

    def begin(self, peer: str) -> Sink: ...

    def ae_title(self) -> str: ...


@dataclass(frozen=True)
class _Task:
    pull: Pull
    peer: Peer
    lease: str
    stop: threading.Event = field(default_factory=threading.Event)


class Puller:
    """`current` gives the store under the settings in force."""

    def __init__(self, current: Callable[[], Store], intake: PullIntake, worker: str) -> None:
        self._current, self._intake, self._worker = current, intake, worker
        self._woken, self._lock = threading.Event(), threading.Lock()
        self._tasks: dict[str, _Task] = {}
        self._idle: list[tuple[Peer, Source, float]] = []
        """Connections that the next study can use, each with when it was last used."""
        self._served_at: dict[int, float] = {}
        self._log_at: dict[str, float] = {}
        self._tidy_at, self._is_closed = 0.0, False
        self._wait_seconds: float = 0
        leases.expire(current(), worker)

    def wake(self) -> None:
        self._woken.set()

    def step(self) -> None:
        """Wait for something to change, and then start and stop what is due."""
        self._woken.wait(self._wait_seconds)
        self._wait_seconds = _POLL_SECONDS
        self._woken.clear()
        store = self._current()
        active = queries.in_states(store, ACTIVE)
        if time.monotonic() >= self._tidy_at:
            self._tidy(store)
        self._served_at = {pull.number: self._served_at.get(pull.number, 0) for pull in active}
        # They take turns, so that a small pull is not kept behind one that takes months.
        in_turn = sorted(active, key=lambda pull: (self._served_at[pull.number], pull.number))
        allowed = [
            pull.number for pull in in_turn if not self._is_closed and self._serve(store, pull, active)
        ]
        for task in list(self._tasks.values()):
            if task.pull.number not in allowed:
                task.stop.set()

    def keep_leases(self) -> None:
        if tasks := dict(self._tasks):
            for lost in tasks.keys() - leases.renew(self._current(), list(tasks)):
                tasks[lost].stop.set()

    def close(self) -> None:
        self._is_closed = True
        for task in list(self._tasks.values()):
            task.stop.set()
        with suppress(DBAPIError, OSError):
            leases.expire(self._current(), self._worker)

    def _tidy(self, store: Store) -> None:
        now = time.monotonic()
        self._tidy_at = now + _POLL_SECONDS
        if count := leases.expire(store):
            logs.warning("a pull's worker died", leases=count)
        study_jobs.sum_bytes(store)
        with self._lock:
            stale = [each for each in self._idle if now - each[2] > _IDLE_SECONDS]
            self._idle = [each for each in self._idle if each not in stale]
        for _, source, _ in stale:
            source.close()

    def _serve(self, store: Store, pull: Pull, active: Sequence[Pull]) -> bool:
        """False if its work in progress must stop."""
        peer = store.settings.peers.get(pull.peer)
        if peer is None:
            advice = "add it, reload with SIGHUP, and resume the pull"
            error = SourceError(f"the service has no [peers.{pull.peer}]; {advice}", is_refusal=True)
            self._note_error(store, pull, error, is_news=str(error) != pull.error)
            return False
        if pull.state is PullState.QUEUED:
            pull = leases.begin(store, pull)
            logs.info("pull started", pull=pull.id, peer=pull.peer)
        cause_to_stop = queries.cause_to_stop(store, peer)
        cause = cause_to_stop or queries.cause_to_wait(store, _destinations(store, pull, peer))
        if cause != pull.waiting:
            leases.note_waiting(store, pull, cause)
        if cause and time.monotonic() >= self._log_at.get(cause, 0):
            logs.info("pull waits", pull=pull.id, cause=cause)
            self._log_at[cause] = time.monotonic() + _LOG_SECONDS
        now = store.database.now()
        if cause_to_stop or pull.state not in ACTIVE or now < pull.retry_at:
            return cause_to_stop is None
        if pull.searching and not pull.lease and (held := leases.claim_search(store, pull, self._worker)):
            self._start(_Task(held, peer, held.lease or ""), self._search)
        early_seconds = max(each.paced_until for each in active if each.peer == pull.peer) - now
        if peer.pull_mb_per_second and early_seconds > 0:
            self._wait_seconds = min(self._wait_seconds, early_seconds)
        elif not cause and (study := leases.claim_study(store, pull, self._worker, peer.pull_parallel)):
            self._served_at[pull.number] = time.monotonic()
            self._start(_Task(pull, peer, study.lease or ""), partial(self._fetch, study))
            self.wake()
        return True

    def _start(self, task: _Task, work: Callable[[_Task, Source], None]) -> None:
        self._tasks[task.lease] = task
        threading.Thread(target=self._run, args=(task, work), name="pull", daemon=True).start()

    def _run(self, task: _Task, work: Callable[[_Task, Source], None]) -> None:
        with self._lock:
            idle = next((each for each in self._idle if each[0] == task.peer), None)
            self._idle = [each for each in self._idle if each is not idle]
        source = idle[1] if idle else peers.source(task.peer, store_id.mark(self._current().settings.data))
        source.must_stop = task.stop.is_set
        try:
            with suppress(DBAPIError, OSError):  # the lease runs out, and the work comes back
                if not self._succeeds(task, work, source):
                    source.close()
                    leases.give_back(self._current(), task.lease)
        finally:
            with self._lock:
                self._idle.append((task.peer, source, time.monotonic()))
            del self._tasks[task.lease]
            self.wake()

    def _succeeds(self, task: _Task, work: Callable[[_Task, Source], None], source: Source) -> bool:
        try:
            work(task, source)
        except StoppedError:
            return False
        except SourceError as error:
            self._note_error(self._current(), task.pull, error, is_news=str(error) != task.pull.error)
            return False
        except Exception:  # noqa: BLE001 - the thread's edge
            logs.unforeseen("a pull's work failed, and will be tried again", pull=task.pull.id)
            leases.note_error(
                self._current(), task.pull, SourceError("an internal error; the log has its place")
            )
            return False
        return True

    def _search(self, task: _Task, source: Source) -> None:
        store, state, save_at = self._current(), task.pull.search, 0.0
        state.match = dict(task.pull.match_keys)

        def record(found: Sequence[search.Found]) -> int:
            if new := leases.add_studies(store, task.pull, found):
                self.wake()
            return new

        while state.pending:
            search.step(source, state, record)
            if state.pending and time.monotonic() < save_at:
                continue
            if (saved := leases.save_search(store, task.pull, state)) is None:
                raise StoppedError
            save_at = time.monotonic() + _SAVE_SECONDS
            _log_if_ended(saved)
        leases.give_back(store, task.lease)
        for warning in state.warnings:
            logs.warning("a pull's search may be incomplete", pull=task.pull.id, cause=warning)

    def _fetch(self, study: PullStudy, task: _Task, source: Source) -> None:
        store, pull, peer = self._current(), task.pull, task.peer
        receiver = Receiver(
            partial(self._intake.begin, pull.peer),
            peer.pull_move_ae or self._intake.ae_title(),
            partial(study_jobs.arrivals, store, study.study_instance_uid),
        )
        attempt = StudyFetch(store, pull, study, source, receiver, _destinations(store, pull, peer)).run()
        if attempt.reason and queries.cause_to_stop(store, peer):  # a full disk is no fault of the study's
            raise StoppedError
        if attempt.reason:
            counts = {"instances": attempt.instances, "received": attempt.received}
            logs.warning("a pulled study is incomplete", pull=pull.id, **counts, cause=attempt.reason)
        seconds = attempt.fetched_bytes / MB / peer.pull_mb_per_second if peer.pull_mb_per_second else 0
        if settled := leases.settle(store, study, attempt, seconds):
            _log_if_ended(settled)

    def _note_error(self, store: Store, pull: Pull, error: SourceError, *, is_news: bool) -> None:
        if is_news:
            logs.warning("a pull's peer cannot be used", pull=pull.id, peer=pull.peer, cause=str(error))
        if is_news or store.database.now() >= pull.retry_at:
            _log_if_ended(leases.note_error(store, pull, error))


def _destinations(store: Store, pull: Pull, peer: Peer) -> list[str]:
    return peers.onward(pull.peer, peer, store.settings.destinations)


def _log_if_ended(pull: Pull) -> None:
    if pull.state in (PullState.DONE, PullState.FAILED):
        log = logs.info if pull.state is PullState.DONE else logs.warning
        counts = {"studies": pull.studies, "received": pull.received, "failed": pull.failed}
        log(f"pull {pull.state}", pull=pull.id, **counts, cause=pull.error)
