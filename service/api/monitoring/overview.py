"""The whole site at a glance."""

import shutil
import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query
from pydantic import Field

from service.api.access.authentication import Reader
from service.api.context import Context, Here
from service.api.monitoring import health, storage
from service.api.monitoring.savings import Period, Savings, savings
from service.api.monitoring.storage import CompactionStatus, ScrubStatus
from service.api.problems import ProblemError
from service.api.rest import destinations
from service.api.rest.destinations import Destination
from service.api.rest.models import Shown
from service.intake import decoded
from workers.catalog.index import backlog, patients
from workers.catalog.records import Flag
from workers.forwarding import commitment_requests
from workers.forwarding.records import ReadBack
from workers.jobs.records import JobState, Queue
from workers.pulls import queries as pulls
from workers.pulls.records import ACTIVE, PullState
from workers.reporting import statistics
from workers.storage.disk import MB
from workers.tasks.presence import LISTENER

router = APIRouter(prefix="/api/v1/overview", tags=["site"])

_SLOW_SECONDS = 300
_LOW_DISK_SHARE = 0.05
_DAY_SECONDS = 86_400
_FLAGS = {
    Flag.UID_CONFLICT: "came in the last day with a known UID but other pixels.",
    Flag.CRASHED: "crashed a codec in the last day, and went on uncompressed.",
    Flag.BROKEN_REFERENCE: "of the last day had a reference broken by a new UID. Consider keep_references.",
}
_UNPROVED: dict[ReadBack, tuple["Kind", str]] = {
    ReadBack.MISSING: ("copy-missing", "that went missing at {}, and had to be sent again"),
    ReadBack.DIFFERS: ("copy-conflict", "in conflict with the copy at {}, which differs"),
    ReadBack.REFUSED: ("read-back", "that could not be read back from {}"),
    ReadBack.SKIPPED: ("read-back", "whose copy at {} does not count"),
}

Kind = Literal[
    "broker", "workers", "listener", "disk", "queue", "destination", "failed-jobs", "failed-deliveries",
    "uid-conflict", "crashed", "broken-reference", "stalled", "commitment", "unconfirmed",
    "damaged", "scrub", "compaction", "failed-compaction",
    "index", "peer", "pull", "two-patients", "no-study", "prefer",
    "copy-missing", "copy-conflict", "read-back",
]  # fmt: skip


class Notice(Shown):
    kind: Kind
    severity: Literal["error", "warning"]
    message: str


class Backlog(Shown):
    queue: Queue
    queued: int
    running: int
    age_seconds: float = Field(description="How long its oldest job has waited.")
    workers: int


class Process(Shown):
    name: str
    roles: list[str] = Field(description="The queues that it serves, or `listener`.")
    job_id: str | None = Field(description="What it is working on.")


class Disk(Shown):
    total_bytes: int
    free_bytes: int
    min_free_bytes: int = Field(description="With less free, new instances are refused.")


class Overview(Shown):
    attention: list[Notice] = Field(description="What someone should look at, errors first.")
    stored_bytes: int = Field(description="What the data folder's images take.")
    cache_bytes: int = Field(description="What the cache of originals takes besides. It gives way to them.")
    received_bytes: int = Field(description="What the instances that are stored took as received.")
    compaction: CompactionStatus
    scrub: ScrubStatus
    savings: Savings = Field(description="Results against their inputs, whether or not they went anywhere.")
    queues: list[Backlog]
    processes: list[Process]
    disk: Disk
    destinations: list[Destination]


def zone_named(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError, ImportError, TypeError):
        return None


@router.get("")
def get_overview(
    context: Here,
    _: Reader,
    period: Period = Period.DAY,
    timezone: Annotated[str, Query(max_length=64, description="Where days begin: `Europe/Oslo`.")] = "UTC",
) -> Overview:
    """What needs attention, what was saved, and how queues, workers, disk and destinations stand."""
    zone = zone_named(timezone)
    if zone is None:
        raise ProblemError(422, "timezone: it is not a name from the IANA time zone database")
    alive = health.processes(context)
    processes = [Process(name=each.name, roles=list(each.roles), job_id=each.job_id) for each in alive or ()]
    queues, disk, places = _queues(context, processes), _disk(context), destinations.described(context)
    usage, compaction, scrub = context.disk_usage.usage(), storage.compaction(context), storage.scrub(context)
    cache_bytes = context.store.disk.cache.size()
    notices = [
        *_about_storage(compaction, scrub),
        *_about_processes(None if alive is None else processes, queues),
        *_about_disk(disk.model_copy(update={"free_bytes": disk.free_bytes + cache_bytes})),
        *_about_destinations(places),
        *_about_retention(context, places),
        *_about_jobs(context),
        *_about_decoded_arrivals(context),
        *_about_searches_and_peers(context),
        *_about_pulls(context),
    ]
    return Overview(
        attention=sorted(notices, key=lambda notice: notice.severity != "error"),
        stored_bytes=usage.stored_bytes,
        cache_bytes=cache_bytes,
        received_bytes=usage.received_bytes,
        compaction=compaction,
        scrub=scrub,
        savings=savings(context.store, period, datetime.now(zone)),
        queues=queues,
        processes=processes,
        disk=disk,
        destinations=places,
    )


def _queues(context: Context, processes: Sequence[Process]) -> list[Backlog]:
    now = time.time()
    return [
        Backlog(
            queue=each.queue,
            queued=each.queued,
            running=each.running,
            age_seconds=round(max(0, now - (each.oldest_at or now)), 1),
            workers=sum(each.queue in process.roles for process in processes),
        )
        for each in statistics.backlogs(context.store)
    ]


def _disk(context: Context) -> Disk:
    usage = shutil.disk_usage(context.store.disk.root)
    least = int(context.config.limits.min_free_mb * MB)
    return Disk(total_bytes=usage.total, free_bytes=usage.free, min_free_bytes=least)


def _about_processes(processes: Sequence[Process] | None, queues: Sequence[Backlog]) -> Iterator[Notice]:
    if processes is None:
        yield _error("broker", "The broker does not answer. Instances are kept safe, but wait.")
        return
    if not any(LISTENER in process.roles for process in processes):
        yield _error("listener", "No DICOM listener is running, so scanners cannot send.")
    for each in queues:
        if not each.workers:
            yield _error("workers", f"No worker serves the {each.queue} queue.")
        elif each.age_seconds > _SLOW_SECONDS:
            minutes = round(each.age_seconds / 60)
            yield _warning(
                "queue", f"The oldest job in the {each.queue} queue has waited {minutes:,} minutes."
            )


def _about_disk(disk: Disk) -> Iterator[Notice]:
    if disk.free_bytes <= disk.min_free_bytes:
        yield _error("disk", "The disk is full, so new instances are refused.")
    elif disk.free_bytes < max(2 * disk.min_free_bytes, _LOW_DISK_SHARE * disk.total_bytes):
        yield _warning("disk", f"The disk is nearly full: {disk.free_bytes / 1e9:,.1f} GB is left.")


def _about_storage(compaction: CompactionStatus, scrub: ScrubStatus) -> Iterator[Notice]:
    if scrub.damaged_files:
        files = _counted(scrub.damaged_files, "stored file")
        yield _error("damaged", f"Damage was found in {files}. Send the instances again, or use a backup.")
    if scrub.overdue:
        yield _warning("scrub", "The scrub takes longer than scrub_days. Raise scrub_mb_per_second.")
    if compaction.waiting_cause:
        yield _warning("compaction", f"Compaction is postponed: {compaction.waiting_cause}.")
    if compaction.failed and compaction.enabled:
        yield _warning(
            "failed-compaction", f"{_counted(compaction.failed, 'original')} could not be compacted."
        )


def _about_destinations(places: Sequence[Destination]) -> Iterator[Notice]:
    for each in places:
        waiting = f"{_counted(each.pending, 'instance')} waiting"
        if each.state == "unreachable":
            yield _error("destination", f"{each.name} cannot be reached, with {waiting}: {each.error}")
        elif each.state == "unconfigured" and each.pending:
            yield _error("destination", f"{each.name} has left the configuration, with {waiting}.")
        elif each.state == "paused":
            yield _warning("destination", f"{each.name} is paused, with {waiting}.")
        if each.stalled and each.state == "ok":
            longest = f"the oldest for {_duration(each.oldest_pending_seconds)}"
            yield _error(
                "stalled", f"{each.name} is stalled, with {waiting}, {longest}: {each.pending_cause}"
            )
        if each.commitment_overdue:
            late = f"an instance that it took {_duration(each.oldest_uncommitted_seconds)} ago"
            yield _warning("commitment", f"{each.name} has not committed to {late}: {each.uncommitted_cause}")
        if each.failed:
            missed = _counted(each.failed, "instance")
            yield _error("failed-deliveries", f"{missed} did not reach {each.name}.")


def _about_retention(context: Context, places: Sequence[Destination]) -> Iterator[Notice]:
    rules = context.config.retention
    for each in places:
        if each.unconfirmed and (rules.originals_days, rules.results_days) != (None, None):
            kept = f"Retention keeps {_counted(each.unconfirmed, 'instance')}"
            yield _warning("unconfirmed", f"{kept} that {each.name} took without confirming a whole copy.")
        for unproved in each.unproved:
            kind, what = _UNPROVED[unproved.result]
            kept = f"Retention keeps {_counted(unproved.instances, 'instance')} {what.format(each.name)}"
            advice = " To trust it without, set read_back = false." * (unproved.result is ReadBack.REFUSED)
            notice = _warning if kind == "read-back" else _error
            yield notice(kind, f"{kept}, such as job {unproved.job_id}: {unproved.cause}.{advice}")


def _about_jobs(context: Context) -> Iterator[Notice]:
    if failed := statistics.count(context.store, JobState.FAILED):
        yield _error("failed-jobs", f"{_counted(failed, 'job')} failed.")
    for flag, count in statistics.flagged(context.store, time.time() - _DAY_SECONDS).items():
        yield _warning(flag.value, f"{_counted(count, 'instance')} {_FLAGS[flag]}")


def _about_decoded_arrivals(context: Context) -> Iterator[Notice]:
    if context.config.dicom.prefer != "lossless":
        return
    if senders := decoded.senders(context.store, time.time() - _DAY_SECONDS):
        yield _warning(
            "prefer",
            f"In the last day, lossy images arrived decoded, and so larger, from {', '.join(senders[:5])}. "
            'With prefer = "lossless" a sender must decode them. Remove that line under [dicom].',
        )


def _about_searches_and_peers(context: Context) -> Iterator[Notice]:
    if unindexed := backlog.size(context.store):
        yield _warning(
            "index", f"Searches are incomplete: {_counted(unindexed, 'stored instance')} still to index."
        )
    if backlog.holds_unused_patients(context.store):
        advice = "Turn it on, or erase them with: pacspress reindex --forget-patients"
        yield _warning("index", f"The database holds patients' names, but index_patients is off. {advice}")
    if mixed := patients.studies_with_two(context.store):
        yield _error(
            "two-patients",
            f"Two patients share a Study UID in {_counted(len(mixed), 'case')}, such as {mixed[0]}.",
        )
    if unplaced := statistics.without_place(context.store):
        yield _warning(
            "no-study", f"No viewer can find {_counted(unplaced, 'instance')} with no Study or Series UID."
        )
    for each in commitment_requests.waiting(context.store):
        reports = f"{_counted(each.reports, 'commitment report')} in {_duration(each.oldest_seconds)}"
        yield _warning("peer", f"{each.peer} has not taken {reports}: {each.cause}")


def _about_pulls(context: Context) -> Iterator[Notice]:
    for each in pulls.in_states(context.store, [*ACTIVE, PullState.FAILED]):
        name = f"The pull from {each.peer}"
        if each.state is PullState.FAILED:
            yield _error("pull", f"{name} failed: {each.error}.")
        elif each.error or each.waiting:
            yield (_error if each.error else _warning)("pull", f"{name} waits: {each.error or each.waiting}.")
        elif each.studies_failed:
            yield _warning("pull", f"{name} lacks {_counted(each.failed, 'instance')} so far.")


def _duration(seconds: float | None) -> str:
    seconds = seconds or 0
    return _counted(round(seconds), "second") if seconds < 120 else _counted(round(seconds / 60), "minute")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _error(kind: Kind, message: str) -> Notice:
    return Notice(kind=kind, severity="error", message=message)


def _warning(kind: Kind, message: str) -> Notice:
    return Notice(kind=kind, severity="warning", message=message)
