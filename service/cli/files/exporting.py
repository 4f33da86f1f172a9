"""Writing one stored instance into an export, checked, and knowing the files that an earlier export wrote."""

import errno
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from pathlib import Path

from service.cli.files import dicomdir, earlier
from service.cli.files.outputs import FileError, Finished, Outputs, scratch
from workers import durable
from workers.catalog import reading, resolver
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import Condition, FileRole, State, StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.net.folder import path_in
from workers.pipeline.models.report import Fidelity, Restored
from workers.sandbox import isolated
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox, SandboxError

_MARK = "user.pacspress.export"
"""An extended attribute of each exported file: its own checksum, its original's, and its form."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_ONLY_RESULT = "retention has deleted the original, so this is its result, with the same pixels"
_ONLY_DERIVED = "retention has left only a result with changed pixels, which is given under its own UID, {}"
_DAMAGED = "the original is damaged, so its result, with the same pixels, is written in its place"


class Outcome(StrEnum):
    WRITTEN = "written"
    THERE = "there"
    GONE = "gone"
    """Retention has deleted its files."""
    HIDDEN = "hidden"
    """It was rejected or deleted during the export."""


@dataclass
class Exported:
    instance: StoredInstance
    outcome: Outcome = Outcome.WRITTEN
    notes: list[str] = field(default_factory=list)
    problem: str | None = None
    """Why there is no file, or why the file is not what was asked for."""
    listed: dicomdir.Entry | None = None


@dataclass(frozen=True)
class Exporter:
    store: Store
    outputs: Outputs
    folder: Path
    uncompressed: bool
    for_disc: bool

    def export(self, sandbox: Sandbox, instance: StoredInstance) -> Exported:
        """Write the instance's file, unless it is there. Raises `OSError` only if the disk is full."""
        try:
            return reading.following(self.store, instance, partial(self._export, sandbox))
        except (DamagedError, GoneError, DicomError, RestoreError, SandboxError, FileError) as error:
            return Exported(instance, problem=str(error))
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise
            return Exported(instance, problem=f"{error.strerror}: {error.filename}")

    def _export(self, sandbox: Sandbox, instance: StoredInstance) -> Exported:
        if instance.state is State.SUPERSEDED:
            raise FileError("it was corrected during the export; run the command again")
        if instance.state is not State.CURRENT:
            return Exported(instance, Outcome.HIDDEN)
        if not instance.is_held:
            return Exported(instance, Outcome.GONE)
        shown = resolver.shown(instance, Fidelity.LOSSLESS)
        uids = (shown.study_instance_uid, shown.series_instance_uid, shown.sop_instance_uid)
        target = (dicomdir.path_in if self.for_disc else path_in)(self.folder, *uids)
        exported = Exported(instance)
        if shown.derived_from:
            exported.notes.append(_ONLY_DERIVED.format(shown.sop_instance_uid))
        if self._is_done(shown, target):
            exported.outcome = Outcome.THERE
        else:
            self._write(sandbox, shown, target, exported)
        if self.for_disc:
            exported.listed = dicomdir.entry(target, self.folder)
        return exported

    def _write(self, sandbox: Sandbox, instance: StoredInstance, target: Path, exported: Exported) -> None:
        with self.store.disk.temporary_folder(instance.input_bytes) as own, scratch(self.folder) as work:
            source, sha256 = self._source(sandbox, instance, own, exported)
            made = self._rewritten(sandbox, source, output := work / "output", exported)
            if made is None:
                shutil.copyfile(source, output)
                durable.sync(output)
                durable.evict(output)
                if durable.sha256_of(output) != sha256:
                    raise FileError("its copy does not have the stored file's checksum")
            else:
                exported.notes += [*made.repairs, *(f"it lacks {each}" for each in made.omitted)]
                sha256 = durable.sha256_of(output)
            with suppress(OSError):  # where there are no extended attributes, a later run makes it again
                os.setxattr(output, _MARK, self._mark(instance, sha256, is_right=not exported.problem))
            is_earlier = partial(self._is_earlier_output, sandbox, instance, source, work)
            self.outputs.place(self._stored(instance), Finished(output, target, is_earlier))

    def _source(
        self, sandbox: Sandbox, instance: StoredInstance, folder: Path, exported: Exported
    ) -> tuple[Path, str | None]:
        """Return the file that came in, or else the result, with its checksum."""
        result = instance.result
        try:
            # An export must not fill the cache, and so push out what viewers are reading.
            is_cached = reading.cached(self.store, instance) is not None
            path = reading.original(self.store, instance, sandbox, folder, use_cache=is_cached)
        except (DamagedError, GoneError) as error:
            is_gone = isinstance(error, GoneError)
            if result is None or (isinstance(error, DamagedError) and error.file.role is FileRole.RESULT):
                raise
        else:
            return path, instance.original_sha256
        path = reading.checked(self.store, result, folder).path
        if not instance.derived_from:
            with suppress(RestoreError):  # not every result holds its original
                rebuilt = reading.rebuild(sandbox, path, folder, instance.original_sha256)
                return rebuilt, instance.original_sha256
            if is_gone:
                exported.notes.append(_ONLY_RESULT)
            else:
                exported.problem = _DAMAGED
        if result.transfer_syntax != syntaxes.ARCHIVE:
            return path, result.sha256
        syntax = syntaxes.JPEG_BASELINE if result.holds_jpeg else syntaxes.EXPLICIT_LITTLE
        isolated.restore(sandbox, path, ordinary := folder / "ordinary.dcm", syntax)
        return ordinary, durable.sha256_of(ordinary)

    def _rewritten(self, sandbox: Sandbox, source: Path, output: Path, exported: Exported) -> Restored | None:
        """Write the instance anew if the options need that, and else return None."""
        try:
            if self._is_fit(source):
                return None
            return (isolated.restore if self.uncompressed else isolated.rewrite)(sandbox, source, output)
        except RestoreError as error:
            verb = "decompressed" if self.uncompressed else "made a sound Part 10 file"
            exported.problem = f"it is written as it came, since it cannot be {verb}: {error}"
            return None

    def _is_fit(self, path: Path) -> bool:
        if not (self.uncompressed or self.for_disc):
            return True
        with Instance(path, scratch=self.store.disk.scratch) as file:
            is_plain = file.syntax == syntaxes.EXPLICIT_LITTLE and not file.repairs
            return file.has_sound_meta and (is_plain or not self.uncompressed)

    def _is_done(self, instance: StoredInstance, target: Path) -> bool:
        """Return whether the target is whole and is what would be written."""
        if target.is_symlink() or not target.is_file():
            return False
        sha256 = durable.sha256_of(target)
        is_original = sha256 == instance.original_sha256 and instance.has_original and self._is_fit(target)
        if not is_original and _mark_of(target) != self._mark(instance, sha256):
            return False
        self.outputs.narrow(self._stored(instance), target)
        return True

    def _is_earlier_output(
        self, sandbox: Sandbox, instance: StoredInstance, source: Path, work: Path, target: Path
    ) -> bool:
        """An export's file for any version of the UID counts, so that a correction replaces it."""
        sha256 = durable.sha256_of(target)
        with self.store.database.reading() as connection:
            known = resolver.versions(connection, instance.sop_instance_uid)
        originals = {each.original_sha256 for each in known if each.state is not State.CONFLICT}
        own, original, *_ = (*_mark_of(target).decode("latin-1").split(), "", "")
        return (
            (own == sha256 and original in originals)
            or sha256 in {each.original_sha256 for each in known if each.has_original}
            or earlier.is_restored_from(sandbox, source, work, target)
        )

    def _mark(self, instance: StoredInstance, sha256: str | None, *, is_right: bool = True) -> bytes:
        form = "substitute" if not is_right else "uncompressed" if self.uncompressed else "stored"
        return f"{sha256} {instance.original_sha256} {form}".encode()

    def _stored(self, instance: StoredInstance) -> Path:
        """Return the file whose permissions the output follows."""
        for file in instance.exact_files:
            with suppress(FileNotFoundError):
                return self.store.storage.read(file.key).path
        raise DamagedError(reading.best_file(instance), Condition.MISSING)


def _mark_of(path: Path) -> bytes:
    with suppress(OSError):
        return os.getxattr(path, _MARK)
    return b""
