"""Making a damaged file again, from the instance's other file, from the cache or from a backup."""

import shutil
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from workers import durable, logs
from workers.catalog import changes, damage, reading
from workers.catalog.reading import DamagedError
from workers.catalog.records import Condition, FileRole, StoredFile
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.jobs import queries, replacements
from workers.jobs.records import Job
from workers.jobs.replacements import OvertakenError
from workers.pipeline import profiles
from workers.pipeline.models.options import OptionError
from workers.pipeline.models.report import Fidelity, Outcome, Report
from workers.sandbox import isolated
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox, SandboxError
from workers.storage.base import KINDS, Storage, job_id_of

_ACTOR = "repair"
_CANNOT = (DamagedError, RestoreError, DicomError, OptionError, SandboxError, OvertakenError)


def mend(store: Store, job_id: str, sandbox: Sandbox) -> bool:
    """Check a job's damaged files again, and make anew those that can be. Return whether all are sound."""
    _take_cached_original(store, job_id, sandbox)
    for role in FileRole:  # the original first, since the others are made from it
        job = queries.job(store, job_id)
        file = next((each for each in job.instance.files if each.role is role), None) if job else None
        if job and file and file.damage and not _has_recovered(store, job, file, sandbox):
            try:
                with store.disk.temporary_folder() as folder:
                    _Repair(store, job, file, sandbox, folder).run()
            except _CANNOT:
                damage.note_rechecked(store, file)
            else:
                logs.info("a damaged file was made again", job=job.id, file=file.key)
    job = queries.job(store, job_id)
    return job is None or not any(file.damage for file in job.instance.files)


def from_backup(store: Store, backup: Storage, job_ids: Iterable[str], sandbox: Sandbox, actor: str) -> None:
    """Repair these jobs with whichever of a backup's files have the checksums that the store recorded."""
    wanted, copies = set(job_ids), defaultdict(list)
    for listed in (each for kind in KINDS for each in backup.list(kind)):
        if (job_id := job_id_of(listed.key)) in wanted:
            copies[job_id].append(listed.key)
    for job_id in wanted:
        for key in copies[job_id]:
            job = queries.job(store, job_id)
            if job and any(file.damage for file in job.instance.files):
                with suppress(*_CANNOT), store.disk.temporary_folder() as folder:
                    _take_copy(store, job, key, _copied(backup, key, folder), sandbox, actor)
        mend(store, job_id, sandbox)


def _take_cached_original(store: Store, job_id: str, sandbox: Sandbox) -> None:
    """Store a compacted original again, if its result is damaged and the cache has a sound copy."""
    job = queries.job(store, job_id)
    if not (job and (result := job.instance.result) and result.damage):
        return
    with suppress(*_CANNOT), store.disk.temporary_folder() as folder:
        local = reading.cached(store, job.instance, folder)
        if local and not _has_recovered(store, job, result, sandbox):
            copy = shutil.copyfile(local.path, folder / "copy")  # no stored file is shared with the cache
            if durable.sha256_of(copy) == job.instance.original_sha256:
                replacements.replace_original(store, job, copy, _ACTOR)


def _copied(backup: Storage, key: str, folder: Path) -> Path:
    """A link would leave the store and its backup with one file between them."""
    try:
        source = backup.read(key).path.open("rb")
    except OSError as error:
        raise RestoreError(f"the backup's copy cannot be read: {error.strerror}") from error
    with source, (path := folder / "copy").open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return path


def _take_copy(store: Store, job: Job, key: str, copy: Path, sandbox: Sandbox, actor: str) -> None:
    """The backup may be from before or after a compaction, and so hold the instance's other file."""
    instance, sha256 = job.instance, durable.sha256_of(copy)
    for file in instance.files:
        if not file.is_sound and (file.sha256 == sha256 or (file.sha256 is None and file.key == key)):
            replacements.replace_with_copy(store, job, file, copy, actor)
            return
    source = instance.result if instance.compacted else instance.original
    if source is None or source.damage:
        if sha256 != instance.original_sha256:
            copy = reading.rebuild(sandbox, copy, copy.parent, instance.original_sha256)
        replacements.replace_original(store, job, copy, actor)


def _has_recovered(store: Store, job: Job, file: StoredFile, sandbox: Sandbox) -> bool:
    """Someone may have put the file back, or its disk may have been away."""
    if file.is_sound:  # it has its checksum, and did not give its original back
        with suppress(DamagedError), reading.opened_original(store, job.instance, sandbox, use_cache=False):
            return job.instance.compacted
        return False
    return reading.condition(store, file) is Condition.INTACT


@dataclass(frozen=True)
class _Repair:
    store: Store
    job: Job
    file: StoredFile
    sandbox: Sandbox
    folder: Path

    def run(self) -> None:
        """Raises one of `_CANNOT` if the instance has nothing to make the file from."""
        instance = self.job.instance
        if self.file.role is FileRole.ORIGINAL:
            self._original(self._sound(instance.result))
        elif self.file.role is FileRole.MASK:
            self._mask()
        elif instance.derived:
            self._same_bytes(self._compress(self._own_recipe, self._result))
        else:
            self._lossless_result()

    @property
    def _result(self) -> Path:
        return self.folder / "result.dcm"

    @property
    def _own_recipe(self) -> profiles.Recipe:
        job = self.job
        recipe = profiles.recipe(job.base_profile, job.options, job.profile)
        return replace(recipe, created_at=job.created_at, restorable=self.store.settings.store.compact)

    def _sound(self, file: StoredFile | None) -> Path:
        if file is None:
            raise RestoreError("the instance has no other file")
        return reading.checked(self.store, file, self.folder).path

    def _compress(self, recipe: profiles.Recipe, output: Path, mask: Path | None = None) -> Report:
        report = isolated.compress(
            self.sandbox, self._sound(self.job.instance.original), output, recipe, mask
        )
        if report.crashed:
            raise RestoreError(report.reason)
        return report

    def _original(self, result: Path) -> None:
        """A result with no record of its original gives the same pixels and attributes in other bytes."""
        came_in = self.job.instance.original_transfer_syntax
        try:
            path = reading.rebuild(self.sandbox, result, self.folder, self.job.instance.original_sha256)
        except RestoreError:
            if self.job.is_restorable or self.file.damage is Condition.UNREADABLE:
                raise  # the codec's process may only have been killed, or the disk be away
            if came_in in syntaxes.NATIVE or self.job.transfer_syntax == syntaxes.ARCHIVE:
                syntax = came_in if came_in == syntaxes.IMPLICIT_LITTLE else syntaxes.EXPLICIT_LITTLE
                isolated.restore(self.sandbox, result, path := self.folder / "decoded.dcm", syntax)
            else:
                path = Path(shutil.copy(result, self.folder / "copy.dcm"))
        replacements.replace_original(self.store, self.job, path, _ACTOR)

    def _same_bytes(self, report: Report) -> None:
        """Other pixels must never take a derived instance's UID."""
        if report.outcome is not Outcome.COMPRESSED or durable.sha256_of(self._result) != self.file.sha256:
            raise RestoreError("coding the original again gives another file")
        replacements.replace_with_copy(self.store, self.job, self.file, self._result, _ACTOR)

    def _lossless_result(self) -> None:
        report = self._compress(self._own_recipe, self._result)
        if report.fidelity is not Fidelity.LOSSLESS:
            report = self._compress(profiles.recipe(profiles.LOSSLESS, {}), self._result)
        is_made = report.outcome is Outcome.COMPRESSED
        new = (
            replacements.staged(self.store, self.job, FileRole.RESULT, self._result, report)
            if is_made
            else None
        )
        with replacements.changing(self.store, self.job, new) as connection:
            replacements.replace_result(self.store, connection, self.job, new, report)
            queries.change(connection, self.job, to_compact=True, compaction=None, compaction_reason=None)
            replacements.note_repair(connection, self.job, _ACTOR, "repair-result")

    def _mask(self) -> None:
        """A mask only illustrates the job, so one that cannot be drawn again is dropped."""
        mask = self.folder / "mask.png"
        if self.job.instance.original:
            self._compress(self._own_recipe, self._result, mask)
        if mask.exists() and self.file.sha256 in (None, durable.sha256_of(mask)):
            replacements.replace_with_copy(self.store, self.job, self.file, mask, _ACTOR)
            return
        with replacements.changing(self.store, self.job, None) as connection:
            changes.drop_files(self.store, connection, [self.file])
