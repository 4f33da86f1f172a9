"""How compaction and the scrub stand."""

from datetime import datetime

from pydantic import Field

from service.api.context import Context
from service.api.rest.models import Shown
from workers.catalog import damage
from workers.maintenance.compaction import claims
from workers.maintenance.retention import DAY_SECONDS
from workers.maintenance.scrub import latest as latest_pass


class CompactionStatus(Shown):
    enabled: bool
    compacted: int = Field(description="Jobs whose original is rebuilt from the result.")
    waiting: int
    waiting_cause: str | None = Field(description="Why some were put off; null if none was.")
    failed: int


class ScrubStatus(Shown):
    enabled: bool = Field(description="Always true: the scrub runs in every store.")
    running: bool
    overdue: bool = Field(description="The pass under way has taken longer than `store.scrub_days`.")
    finished_at: datetime | None = Field(description="Of the last whole pass.")
    damaged_files: int


def compaction(context: Context) -> CompactionStatus:
    progress = claims.progress(context.store)
    return CompactionStatus(
        enabled=context.config.store.compact,
        compacted=context.disk_usage.usage().compacted,
        waiting=progress.waiting,
        waiting_cause=progress.cause,
        failed=progress.failed,
    )


def scrub(context: Context) -> ScrubStatus:
    store, days = context.store, context.config.store.scrub_days
    last = latest_pass(store)
    since = last.started_at if last and last.position is not None else None
    return ScrubStatus(
        enabled=True,
        running=since is not None,
        overdue=bool(since and store.database.now() - since > days * DAY_SECONDS),
        finished_at=last.finished_at if last else None,
        damaged_files=damage.count(store),
    )
