"""When a forwarder reads its destination's copies back: in batches, and in the time that sending leaves."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import groupby
from pathlib import Path

from workers.catalog import resolver
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database.tables import instances
from workers.forwarding import copy_comparison, deliveries, evidence, read_backs
from workers.forwarding.copy_retrieval import Copies, FolderCopies, RemoteCopies, Wanted
from workers.forwarding.read_backs import Finding
from workers.forwarding.records import Delivery, ReadBack, Sent
from workers.forwarding.watchdog import Watchdog
from workers.net.retrieval import source
from workers.net.retrieval.source import SourceError
from workers.net.transport import Transport
from workers.sandbox.process import Sandbox, StoppedError

_BATCH = 100
_BYTES_AT_ONCE = 64 << 20
"""Of one request. The copies wait in scratch until they are compared."""
_TURN_SECONDS, _LONGEST_TURN_SECONDS = 1.0, 16
"""After this long a turn ends as soon as an instance waits to be sent. It doubles while none gets through."""
_TOO_SLOW = "it took too long to give its copy back while instances waited to be sent; see its log"
_BUSY_REST_FACTOR, _BUSY_REST_SECONDS = 4, 5
"""Reading back gets half of the time while nothing waits to be sent, and otherwise a fifth.

Beyond that it may read one copy for each instance that was sent, or a site that is always busy would fill up.
"""
_LOOK_SECONDS = 0.25
_REFUSALS_IN_A_TURN = 3
_WORST_FIRST = (ReadBack.DIFFERS, ReadBack.REFUSED, ReadBack.MISSING, ReadBack.MATCHED)


class CopyReader:
    """Reads back what retention has asked for at one destination. `storage` is the forwarder's connection."""

    def __init__(
        self,
        store: Store,
        name: str,
        storage: Transport,
        sandbox: Sandbox,
        watchdog: Watchdog,
        listener_title: Callable[[], str | None],
    ) -> None:
        self._store, self._name, self._storage = store, name, storage
        self._destination, self._sandbox, self._watchdog = (
            store.settings.destinations[name],
            sandbox,
            watchdog,
        )
        self._copies: Copies = (
            FolderCopies(store, root, storage, self._compare)
            if (root := self._destination.folder)
            else RemoteCopies(store, self._destination, self._compare, listener_title, self._must_stop)
        )
        self._idle_at = self._busy_at = self._look_at = 0.0
        """The earliest times for a turn without and with a backlog, and for looking whether to end one."""
        self._turn_seconds, self._failures, self._has_begun = _TURN_SECONDS, 0, False
        self._owed = 0
        """The instances that were sent, less the copies that were read since."""
        self.batch: Sequence[Delivery] = ()

    def hurry(self) -> None:
        self._idle_at = self._failures = 0

    def read_if_due(self, *, sent: int, before: Callable[[], object]) -> None:
        """Take one turn. `before` ends other associations, since a PACS may take one at a time."""
        self._owed = 0 if self._failures else self._owed + sent
        if (started := time.monotonic()) < (self._busy_at if sent else self._idle_at) and self._owed < _BATCH:
            return
        if not self._has_begun:  # a start may follow a change of settings, here or there
            deliveries.hurry_read_backs(self._store, self._name)
            self._has_begun = True
        try:
            self.batch = read_backs.claim(self._store, self._name, _BATCH)
            if wanted := self._wanted(self.batch):
                before()
                self._take_turn(wanted)
            if len(self.batch) < _BATCH:  # it has caught up
                self._owed = 0
        finally:
            if batch := self.batch:
                self.batch = ()
                deliveries.put_back(self._store, batch)
            ended = time.monotonic()
            backoff = min(2**self._failures - 1, self._destination.retry_max_seconds)
            self._idle_at = ended + max(ended - started, backoff)
            self._busy_at = ended + max(_BUSY_REST_FACTOR * (ended - started), _BUSY_REST_SECONDS, backoff)

    def _wanted(self, batch: Sequence[Delivery]) -> list[list[Wanted]]:
        """Return each delivery's files, but for the deliveries that have changed since retention asked."""
        if not batch:
            return []
        with self._store.database.reading() as connection:
            found = resolver.where(connection, instances.c.id.in_([each.instance_id for each in batch]))
        by_id = {each.id: each for each in found if each.state not in (State.SUPERSEDED, State.DELETED)}
        wanted = {
            each.number: [Wanted(each, instance, sent) for sent in each.sent]
            for each in batch
            if (instance := by_id.get(each.instance_id)) and instance.is_held and each.sent
            if each.state in evidence.TAKEN and evidence.needs_read_back(self._store.settings, each)
        }
        read_backs.withdraw(self._store, [each for each in batch if each.number not in wanted])
        return list(wanted.values())

    def _take_turn(self, wanted: list[list[Wanted]]) -> None:
        self._look_at = time.monotonic() + self._turn_seconds
        results: list[ReadBack] = []
        requests = list(_requests(wanted))
        try:
            with closing(self._copies):
                for request in requests:
                    self._read(request, results)
        except (source.StoppedError, StoppedError):
            if not results and self._turn_seconds < _LONGEST_TURN_SECONDS:
                self._turn_seconds *= 2  # so that a large request gets through
                return
            if not (results or self._sandbox.stopped):
                self._refuse(requests[0], _TOO_SLOW, results)
        except SourceError as error:
            self._refuse(wanted, str(error), results)
        except OSError as error:
            self._refuse(wanted, f"its copy could not be read ({error.strerror})", results)
        if set(results) <= {ReadBack.REFUSED}:
            self._failures, self._turn_seconds = min(self._failures + 1, 20), _TURN_SECONDS
        else:
            self._failures, self._turn_seconds = 0, max(_TURN_SECONDS, 0.9 * self._turn_seconds)

    def _refuse(self, wanted: Sequence[list[Wanted]], cause: str, results: list[ReadBack]) -> None:
        """Record a refusal for those of the deliveries that have no finding yet, and so are still leased."""
        refusal = Finding(ReadBack.REFUSED, None, cause)
        read_backs.record(self._store, [(each[0].delivery, each[0].instance, refusal) for each in wanted])
        results.append(refusal.result)

    def _read(self, request: Sequence[list[Wanted]], results: list[ReadBack]) -> None:
        files, findings = [file for each in request for file in each], []
        try:
            self._raise_if_over(results)
            self._copies.fetch(files)
            for each in sorted(request, key=lambda own: not all(map(_matches, own))):
                if finding := self._finding(each, results, was_alone=len(files) == 1):
                    findings.append((each[0].delivery, each[0].instance, finding))
                    results.append(finding.result)
        finally:
            read_backs.record(self._store, findings)
            self._owed = max(0, self._owed - len(findings))

    def _finding(
        self, files: Sequence[Wanted], results: list[ReadBack], *, was_alone: bool
    ) -> Finding | None:
        """A PACS may give up at its first bad instance, so what has not matched is asked for alone."""
        findings = []
        for file in files:
            if not (_matches(file) or was_alone):
                self._raise_if_over(results)
                file.finding = None
                self._copies.fetch([file])
            if (finding := file.finding if _matches(file) else self._copies.conclude(file)) is None:
                return None
            findings.append(finding)
        return min(findings, key=lambda each: _WORST_FIRST.index(each.result))

    def _raise_if_over(self, results: list[ReadBack]) -> None:
        if results.count(ReadBack.REFUSED) >= _REFUSALS_IN_A_TURN or self._must_stop():
            raise StoppedError

    def _must_stop(self) -> bool:
        self._watchdog.note_progress()
        if self._sandbox.stopped or time.monotonic() < self._look_at:
            return self._sandbox.stopped
        self._look_at = time.monotonic() + _LOOK_SECONDS
        return deliveries.is_any_due(self._store, self._name)

    def _compare(self, instance: StoredInstance, sent: Sent, copies: Sequence[Path], method: str) -> Finding:
        with self._watchdog.paused():
            return copy_comparison.compare(self._store, self._sandbox, instance, sent, copies, method)


def _matches(file: Wanted) -> bool:
    return file.finding is not None and file.finding.result is ReadBack.MATCHED


def _requests(wanted: list[list[Wanted]]) -> Iterator[list[list[Wanted]]]:
    """Divide deliveries into those of one series that are fetched together."""
    in_order = sorted(wanted, key=lambda each: each[0].place)
    for _, series in groupby(in_order, key=lambda each: each[0].place):
        request: list[list[Wanted]] = []
        size = 0
        for each in series:
            request.append(each)
            if (size := size + each[0].instance.input_bytes) >= _BYTES_AT_ONCE:
                yield request
                request, size = [], 0
        if request:
            yield request
