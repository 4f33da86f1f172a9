"""Prometheus metrics. They are read from the database, so any API process gives those of the whole site."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from service.api.access.authentication import Reader
from service.api.context import Context, Here
from service.api.monitoring import health, storage
from workers.catalog.index import backlog
from workers.forwarding import commitment_requests, destinations
from workers.forwarding.records import ReadBack
from workers.jobs.records import JobState, Queue
from workers.pulls import queries as pulls
from workers.pulls.records import ACTIVE, PullState
from workers.reporting import statistics
from workers.tasks.presence import API, LISTENER

router = APIRouter(tags=["operations"])

Samples = Iterable[tuple[Sequence[str], float]]
_COUNTERS = {
    "jobs": ("jobs", "Jobs done."),
    "input_bytes": ("input_bytes", "Bytes that came in, of jobs done."),
    "output_bytes": ("output_bytes", "Bytes of their results."),
    "fallbacks": ("fallbacks", "Jobs whose profile's own method did not give the result."),
    "work_seconds": ("seconds", "Time spent compressing and verifying."),
}
_PULL_COUNTS = {
    "instances": "Of an unfinished pull, the instances that its peer counts.",
    "received": "Those that we hold.",
    "failed": "Those that did not come.",
}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(context: Here, _: Reader) -> Response:
    """The whole site's figures, in Prometheus's format."""
    return Response(generate_latest(_Site(context)), media_type="text/plain; version=0.0.4; charset=utf-8")


class _Site:
    def __init__(self, context: Context) -> None:
        self._context, self._store = context, context.store

    def collect(self) -> Iterator[Metric]:
        totals = statistics.sums(self._store, ["profile", "outcome"])
        for name, (amount, meaning) in _COUNTERS.items():
            counter = CounterMetricFamily(f"pacspress_{name}", meaning, labels=["profile", "outcome"])
            for total in totals:
                counter.add_metric(total.key, getattr(total, amount))
            yield counter
        recoded = sum(total.recoded_bytes for total in totals)
        yield _gauge("recoded_bytes", "What compaction has since taken off the results.", [], [([], recoded)])
        yield from self._storage()
        yield from self._queues()
        yield from self._deliveries()
        yield from self._searches_and_peers()
        yield from self._pulls()
        alive = health.processes(self._context)
        serving = [
            ([role], sum(role in each.roles for each in alive or ())) for role in (*Queue, LISTENER, API)
        ]
        yield _gauge("processes", "Live processes, by their role or queue.", ["role"], serving)
        stored = self._context.disk_usage.stored_bytes()
        yield _gauge("stored_bytes", "What the data folder's images take.", [], [([], stored)])
        cached = self._store.disk.cache.size()
        yield _gauge("cache_bytes", "What the cache of originals takes besides.", [], [([], cached)])
        yield _gauge("broker_up", "1 if the broker answers.", [], [([], alive is not None)])
        yield _gauge("disk_free_bytes", "Room in the data folder.", [], [([], self._store.disk.free_bytes())])

    def _storage(self) -> Iterator[Metric]:
        compaction, scrub = storage.compaction(self._context), storage.scrub(self._context)
        counts = [([state], getattr(compaction, state)) for state in ("compacted", "waiting", "failed")]
        yield _gauge("compaction_jobs", "Jobs by how their compaction stands.", ["state"], counts)
        postponed = compaction.waiting_cause is not None
        yield _gauge("compaction_postponed", "1 while a job's compaction is put off.", [], [([], postponed)])
        yield _gauge(
            "damaged_files", "Stored files that were found damaged.", [], [([], scrub.damaged_files)]
        )
        finished: Samples = [([], scrub.finished_at.timestamp())] if scrub.finished_at else []
        yield _gauge("scrub_finished_timestamp_seconds", "When the last scrub ended.", [], finished)

    def _queues(self) -> Iterator[Metric]:
        queues, now = statistics.backlogs(self._store), time.time()
        ages = [([each.queue], now - (each.oldest_at or now)) for each in queues]
        yield _gauge("queue_depth", "Jobs waiting.", ["queue"], [([q.queue], q.queued) for q in queues])
        yield _gauge("queue_age_seconds", "How long the oldest has waited.", ["queue"], ages)
        yield _gauge(
            "jobs_running", "Jobs being worked on.", ["queue"], [([q.queue], q.running) for q in queues]
        )
        yield _gauge(
            "jobs_failed", "Jobs that failed.", [], [([], statistics.count(self._store, JobState.FAILED))]
        )

    def _searches_and_peers(self) -> Iterator[Metric]:
        yield _gauge(
            "index_backlog", "Stored instances still to index.", [], [([], backlog.size(self._store))]
        )
        waiting = [([each.peer], each.reports) for each in commitment_requests.waiting(self._store)]
        yield _gauge("commitment_reports_waiting", "Those that a peer has not taken.", ["peer"], waiting)

    def _pulls(self) -> Iterator[Metric]:
        counts = [([peer, state], count) for peer, state, count in pulls.counts(self._store)]
        yield _gauge("pulls", "Pulls in each state.", ["peer", "state"], counts)
        unfinished = pulls.in_states(self._store, [*ACTIVE, PullState.PAUSED, PullState.FAILED])
        for name, meaning in _PULL_COUNTS.items():
            amounts = [([each.peer, each.id], getattr(each, name)) for each in unfinished]
            yield _gauge(f"pull_{name}", meaning, ["peer", "pull"], amounts)
        causes = [
            ([each.peer, each.id, cause], 1)
            for each in unfinished
            if each.state in ACTIVE and (cause := each.error or each.waiting)
        ]
        yield _gauge("pull_waiting_cause", "Why it waits, while it does.", ["peer", "pull", "cause"], causes)

    def _deliveries(self) -> Iterator[Metric]:
        statuses = destinations.statuses(self._store)
        counts = [([each.name, state], count) for each in statuses for state, count in each.counts.items()]
        yield _gauge("deliveries", "Deliveries in each state.", ["destination", "state"], counts)
        received = [([each.name], each.received_bytes) for each in statuses]
        yield _gauge(
            "destination_received_bytes", "What it has taken, as that came to us.", ["destination"], received
        )
        sent = [([each.name], each.sent_bytes) for each in statuses]
        yield _gauge("destination_sent_bytes", "The same, as it went to it.", ["destination"], sent)
        reached = [([each.name], each.error is None) for each in statuses]
        yield _gauge("destination_up", "0 if the last try did not reach it.", ["destination"], reached)
        doubted = [([each.name], each.unconfirmed) for each in statuses]
        yield _gauge(
            "deliveries_unconfirmed", "Those that give retention no evidence.", ["destination"], doubted
        )
        unread = [([each.name], each.to_read_back) for each in statuses]
        yield _gauge("deliveries_to_read_back", "Those that retention waits for.", ["destination"], unread)
        unproved = [
            ([each.name, result], sum(kept.instances for kept in each.unproved if kept.result is result))
            for each in statuses
            for result in ReadBack
            if result is not ReadBack.MATCHED
        ]
        yield _gauge(
            "deliveries_unproved", "Those whose copy was not read back.", ["destination", "result"], unproved
        )
        yield from _waits("pending", "stalled", {each.name: each.oldest_pending for each in statuses})
        yield from _waits(
            "uncommitted", "commitment_overdue", {each.name: each.oldest_uncommitted for each in statuses}
        )


def _waits(kind: str, flag: str, waits: Mapping[str, destinations.Wait | None]) -> Iterator[Metric]:
    longest = [([name], wait.seconds if wait else 0) for name, wait in waits.items()]
    yield _gauge(
        f"destination_oldest_{kind}_seconds",
        f"The longest that a delivery has been {kind}.",
        ["destination"],
        longest,
    )
    late = {name: wait.cause for name, wait in waits.items() if wait and wait.is_stalled}
    flags = [([name], name in late) for name in waits]
    yield _gauge(f"destination_{flag}", "1 if that is past stalled_seconds.", ["destination"], flags)
    yield _gauge(
        f"destination_{flag}_cause",
        "Why, while it is.",
        ["destination", "cause"],
        [(each, 1) for each in late.items()],
    )


def _gauge(name: str, meaning: str, labels: Sequence[str], samples: Samples) -> Metric:
    gauge = GaugeMetricFamily(f"pacspress_{name}", meaning, labels=labels)
    for values, amount in samples:
        gauge.add_metric([str(value) for value in values], float(amount))
    return gauge
