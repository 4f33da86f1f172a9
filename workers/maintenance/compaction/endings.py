"""How a compaction ends: one transaction changes the job, and only then are files deleted."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, select, update

from workers import durable
from workers.catalog import file_columns
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.tables import jobs
from workers.jobs.records import Compaction, Job
from workers.maintenance import retention
from workers.maintenance.compaction import claims
from workers.maintenance.compaction.claims import Claim
from workers.pipeline.models.report import Report
from workers.reporting import statistics

_FROM_REPORT = {"outcome", "transfer_syntax", "output_bytes", "reason", "quality"}


@dataclass(frozen=True)
class NewResult:
    """A stored file that takes the place of a job's result. It may be the job's original."""

    name: str
    sha256: str
    report: Report

    @property
    def columns(self) -> dict[str, Any]:
        described = self.report.model_dump(mode="json", include=_FROM_REPORT)
        return described | {"result_file": self.name, "result_sha256": self.sha256}


@dataclass(frozen=True)
class Ending:
    state: Compaction
    reason: str | None = None
    result: NewResult | None = None


def record(store: Store, claim: Claim, job: Job, ending: Ending) -> bool:
    """False, with nothing changed, if the claim is lost or the job's files are no longer those judged."""
    values: dict[str, Any] = {"compaction": ending.state, "compaction_reason": ending.reason}
    values |= ending.result.columns if ending.result else {}
    values |= {"original_file": None} if ending.state is Compaction.COMPACTED else {}
    files = {"original_file": job.original_file, "result_file": job.result_file}
    dropped = {name for name in files.values() if name} - {values.get(key, old) for key, old in files.items()}
    with store.database.writing() as connection:
        locked = select(*(jobs.c[key] for key in files)).where(jobs.c.id == job.id).with_for_update()
        if dict(connection.execute(locked).mappings().first() or {}) != files:
            return False
        if not claims.add_leftovers(connection, claim, sorted(dropped)):
            return False
        connection.execute(update(jobs).where(jobs.c.id == job.id).values(values))
        if ending.result:
            statistics.note_recoded(store, connection, job, values["output_bytes"])
            audit_log.add(connection, "compaction", "replace-result", job.id)
        if ending.state is Compaction.COMPACTED:
            audit_log.add(connection, "compaction", "compact", job.id)
    return True


def clean_up(store: Store, claim: Claim) -> bool:
    """Delete what the job no longer names, and give up the claim. False while a backup holds deletions."""
    with retention.unless_paused(store.files.root) as may_delete:
        if not may_delete:
            return False
        with store.database.writing() as connection:
            names = _unneeded(connection, claim)
        # No job can come to name these: each name is new, and only this claim's holder could record it.
        store.files.delete(*names)
        for folder in {store.files.path(name).parent for name in names}:
            durable.sync_if_there(folder)
    with store.database.writing() as connection:
        claims.release(connection, claim)
    retention.remove_emptied_folders(store, names)
    return True


def _unneeded(connection: Connection, claim: Claim) -> set[str]:
    names = set(claims.leftovers(connection, claim) or ())
    named = connection.execute(select(*file_columns.of(jobs)).where(jobs.c.id == claim.job_id)).first()
    return names - set(named or ())
