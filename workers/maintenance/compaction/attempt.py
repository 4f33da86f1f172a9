"""One attempt to compact one job: get a result that holds the original, prove it, and drop the original."""

import errno
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from workers import durable
from workers.catalog import changes, deletions, reading
from workers.catalog.records import Channel, Condition, FileRole, Flag, StoredFile
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.database import audit_log
from workers.jobs import queries, replacements
from workers.jobs.records import Compaction, Job
from workers.jobs.replacements import OvertakenError
from workers.maintenance.compaction import claims
from workers.maintenance.compaction.claims import Claim
from workers.pipeline import profiles
from workers.pipeline.models.report import PACKED, Fidelity, Outcome, Quality, Report
from workers.sandbox import isolated, remote
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox

_ONE_FILE = "it is stored unchanged, in one file"
_ROOM_FACTOR = 2
"""Room for a new result and a rebuilt original, each no larger than the original."""
_NOT_LASTING = "a later release of the JPEG 2000 codec might not write the same bytes"


class CompactionError(Exception):
    """This attempt failed, and another may not."""


@dataclass(frozen=True)
class Ending:
    state: Compaction
    reason: str | None = None
    report: Report | None = None
    """Of what takes the place of the job's result."""
    result: StoredFile | None = None
    """That file, staged; or None if it is the original."""


def record(store: Store, claim: Claim, job: Job, ending: Ending) -> None:
    """Change the job in one transaction, and only then delete files. Raises `OvertakenError`."""
    instance = job.instance
    if ending.state is Compaction.COMPACTED and instance.original:
        with suppress(OSError):
            path = store.storage.read(instance.original.key).path
            if ending.result:  # it is staged, so if it is given up, the cached original goes with it
                store.disk.cache.put(path, ending.result.key)
            else:
                reading.keep_in_cache(store, instance, path)
    with replacements.changing(store, job, ending.result) as connection:
        if not claims.end(connection, claim):
            raise OvertakenError
        queries.change(
            connection, job, compaction=ending.state, compaction_reason=ending.reason, to_compact=False
        )
        if ending.report:
            replacements.replace_result(store, connection, job, ending.result, ending.report)
            audit_log.add(connection, "compaction", "replace-result", job.id)
        if ending.state is Compaction.COMPACTED and instance.original:
            changes.drop_files(store, connection, [instance.original])
            changes.change(connection, instance, compacted=True)
            audit_log.add(connection, "compaction", "compact", job.id)


def is_free_to_change(job: Job) -> bool:
    """A result that someone asked for by profile or option is the one that they expect to fetch."""
    return not job.request and job.instance.door is not Channel.TRIAL


def may_replace_original(job: Job, report: Report) -> bool:
    return bool(report.quality.original_restorable) and _is_lasting(job, report.quality.codec)


def _is_lasting(job: Job, codec: str | None) -> bool:
    """Return whether every later release can rebuild the original from a result in this codec."""
    return codec == PACKED or job.instance.original_transfer_syntax not in syntaxes.TIED_TO_A_CODEC


def as_only_copy(job: Job, report: Report) -> Report:
    """For a result that may not replace the original: beside that, it would only take more room."""
    why = report.quality.original_reason or _NOT_LASTING
    return report.model_copy(
        update={
            "outcome": Outcome.KEPT,
            "transfer_syntax": job.instance.original_transfer_syntax,
            "output_bytes": job.instance.input_bytes,
            "ratio": 1.0,
            "reason": f"the original stays the only copy, since no result can replace it: {why}",
            "quality": Quality(original_restorable=True),
            "fell_back": True,
        }
    )


@dataclass(frozen=True)
class Attempt:
    store: Store
    claim: Claim
    job: Job
    sandbox: Sandbox
    folder: Path
    """In scratch."""

    def run(self) -> Ending:
        """Raises `CompactionError`, `SandboxError`, `DicomError` or `OSError`."""
        job = self.job
        if job.outcome == Outcome.KEPT and not self._may_shrink_kept:
            return Ending(Compaction.SKIPPED, _ONE_FILE)
        is_lasting = _is_lasting(job, (job.quality or {}).get("codec"))
        if not is_lasting and not self._recodes:
            return Ending(Compaction.SKIPPED, _NOT_LASTING)
        if job.is_restorable is False and not self._recodes:
            return Ending(Compaction.SKIPPED, self._report.quality.original_reason)
        if not self.store.disk.has_room_to_work(_ROOM_FACTOR * job.instance.input_bytes):
            raise OSError(errno.ENOSPC, "the disk has too little room")
        is_sound = self._condition(job.result) is Condition.INTACT
        if job.is_restorable and is_lasting and is_sound:
            try:
                self._prove(job.result)
            except CompactionError:
                if not self.claim.failures:  # the codec's process may only have been killed
                    raise
                is_sound = False
            else:
                return Ending(Compaction.COMPACTED)
        if (found := self._condition(job.instance.original)) is not Condition.INTACT:
            return Ending(Compaction.FAILED, f"its stored original is {found}; send the instance again")
        return self._with_new_result(is_sound)

    @property
    def _recodes(self) -> bool:
        return self.store.settings.store.recode and is_free_to_change(self.job)

    @property
    def _may_shrink_kept(self) -> bool:
        job = self.job
        return self._recodes and job.is_restorable is None and job.instance.flag is not Flag.CRASHED

    @property
    def _report(self) -> Report:
        """Of the result that the job has."""
        return Report.model_validate(
            vars(self.job)
            | {"input_bytes": self.job.instance.input_bytes, "quality": self.job.quality or {}, "seconds": 0}
        )

    def _condition(self, file: StoredFile | None) -> Condition:
        return reading.condition(self.store, file, _sha256_on_disk) if file else Condition.MISSING

    def _with_new_result(self, is_old_sound: bool) -> Ending:
        job, output = self.job, self.folder / "result.dcm"
        keeps_coding = is_old_sound and not self._recodes
        report = None
        if keeps_coding and job.transfer_syntax != syntaxes.ARCHIVE:
            report = self._with_record(output)
        report = report or self._recode(output)
        if report.outcome is Outcome.COMPRESSED and may_replace_original(job, report):
            return Ending(Compaction.COMPACTED, None, report, self._proved_result(output, report))
        reason = report.quality.original_reason or (
            report.reason if report.outcome is Outcome.KEPT else _NOT_LASTING
        )
        if keeps_coding or job.outcome == Outcome.KEPT:
            return Ending(Compaction.SKIPPED, reason)
        kept = report if report.outcome is Outcome.KEPT else as_only_copy(job, report)
        return Ending(Compaction.SKIPPED, reason, kept)

    def _with_record(self, output: Path) -> Report | None:
        """The result's data set stays as it is, and its file meta information gains the record."""
        original, result = self._path(self.job.instance.original), self._path(self.job.result)
        copy, report = remote.pipeline.original.recording.copy_with_record, self._report
        if (quality := self.sandbox.call(copy, original, result, output, report.quality)) is None:
            return None
        return report.model_copy(update={"quality": quality, "output_bytes": output.stat().st_size})

    def _recode(self, output: Path) -> Report:
        job = self.job
        if job.base_profile == profiles.ARCHIVE:
            recipe = profiles.recipe(profiles.ARCHIVE, job.options | {"suppress": False})
        else:
            recipe = profiles.recipe(profiles.ARCHIVE if self._recodes else profiles.LOSSLESS, {})
        recipe = replace(recipe, restorable=True)
        report = isolated.compress(self.sandbox, self._path(job.instance.original), output, recipe)
        if report.crashed or report.fidelity is not Fidelity.LOSSLESS:
            raise CompactionError(f"it could not be coded again: {report.reason}")
        return report

    def _proved_result(self, output: Path, report: Report) -> StoredFile:
        """It is proved as the storage gives it back."""
        result = replacements.staged(self.store, self.job, FileRole.RESULT, output, report)
        try:
            if (found := self._condition(result)) is not Condition.INTACT:
                raise CompactionError(f"its new result is {found} when read back")
            self._prove(result)
        except BaseException:
            deletions.discard(self.store, result.key)
            raise
        return result

    def _prove(self, result: StoredFile | None) -> None:
        try:
            reading.rebuild(self.sandbox, self._path(result), self.folder, self.job.instance.original_sha256)
        except RestoreError as error:
            raise CompactionError(str(error)) from error

    def _path(self, file: StoredFile | None) -> Path:
        """The file has just been checked."""
        if file is None:
            raise CompactionError("the job has lost a file")
        return self.store.storage.read(file.key).path


def _sha256_on_disk(path: Path) -> str:
    """As the disk holds the file, not as memory does."""
    durable.sync(path)
    durable.sync(path.parent)
    durable.evict(path)
    return durable.sha256_of(path)
