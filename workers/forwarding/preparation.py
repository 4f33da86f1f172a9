"""Making the file for a chosen form."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.forwarding.forms import RENDITIONS, Choice, Source
from workers.forwarding.records import Form
from workers.net.transport import OutboundFile
from workers.pipeline import profiles
from workers.pipeline.models.report import Outcome
from workers.sandbox import isolated, remote
from workers.sandbox.isolated import Restored, RestoreError
from workers.sandbox.process import Sandbox, SandboxError
from workers.storage.disk import Disk

_REWRITE_TRIES = 2
"""The first may have failed only because its process was killed."""


class PreparationError(Exception):
    """The instance cannot be had in this form."""


@contextmanager
def prepared(choice: Choice, sandbox: Sandbox, disk: Disk) -> Iterator[OutboundFile]:
    """Whatever has to be made for it is proved as any result is, and deleted afterwards.

    Raises `PreparationError` or `DamagedError`.
    """
    with disk.temporary_folder() as folder:
        source, made = choice.source.fetch(sandbox, folder), folder / "made.dcm"
        if choice.form is Form.RENDITION and not choice.is_unpacking:
            yield _described(made, _recode(sandbox, choice, source, made))
        elif choice.form in (Form.RENDITION, Form.UNCOMPRESSED):
            yield _described(made, _decompress(sandbox, choice, source, made))
        else:
            yield _as_stored(sandbox, source, made)


def decodes_whole(sandbox: Sandbox, file: Source, disk: Disk) -> bool:
    try:
        with disk.temporary_folder() as folder:
            path = file.fetch(sandbox, folder)
            return sandbox.call(remote.pipeline.comparison.decodes_whole, path)
    except SandboxError:
        return False


def outbound_file(instance: Instance) -> OutboundFile:
    identity = (instance.sop_class_uid, instance.sop_instance_uid, instance.syntax)
    study, series = instance.text("StudyInstanceUID"), instance.text("SeriesInstanceUID")
    return OutboundFile(instance.path, *identity, instance.dataset_offset, study, series)


def _recode(sandbox: Sandbox, choice: Choice, source: Path, made: Path) -> Restored:
    codecs = [RENDITIONS.get(syntax, "jpeg") for syntax in choice.syntaxes]
    options = {"codecs": codecs, "codec": codecs[0] if choice.forced else "auto"}
    report = isolated.compress(sandbox, source, made, profiles.recipe(profiles.LOSSLESS, options))
    if report.outcome is not Outcome.COMPRESSED or report.transfer_syntax not in choice.syntaxes:
        raise PreparationError(report.reason)
    return Restored(report.repairs, ())


def _decompress(sandbox: Sandbox, choice: Choice, source: Path, made: Path) -> Restored:
    try:
        return isolated.restore(sandbox, source, made, choice.syntaxes[0])
    except RestoreError as error:
        raise PreparationError(f"it cannot be decompressed: {error}") from error


def _as_stored(sandbox: Sandbox, path: Path, made: Path) -> OutboundFile:
    """An irregular data set is written anew. One that cannot be still goes, as it would from the scanner."""
    with Instance(path) as instance:
        if instance.packed:  # its data set names no patient, so a destination gets the file inside
            if instance.syntax != instance.stored_syntax:
                raise PreparationError("it is a packed file, which is not sent as it is")
            instance.copy_unpacked(inside := made.with_name("unpacked.dcm"))
            return _as_stored(sandbox, inside, made)
        stored, is_irregular, has_sound_meta = (
            outbound_file(instance),
            instance.repairs,
            instance.has_sound_meta,
        )
    for _ in range(_REWRITE_TRIES if is_irregular else 0):
        with suppress(RestoreError):
            return _described(made, isolated.rewrite(sandbox, path, made))
    if is_irregular:  # DCMTK, for one, answers success and drops all that follows a stray delimiter
        stored = replace(stored, omitted=("whatever the destination could not read of an unsound data set",))
    if has_sound_meta:
        return stored
    header = writing.file_header(stored.sop_class_uid, stored.sop_instance_uid, stored.transfer_syntax)
    with path.open("rb") as source, made.open("wb") as copy:
        copy.write(header)
        source.seek(stored.data_set_offset)
        shutil.copyfileobj(source, copy)
    return replace(stored, path=made, data_set_offset=len(header))


def _described(path: Path, made: Restored) -> OutboundFile:
    with Instance(path) as instance:
        return replace(outbound_file(instance), repairs=made.repairs, omitted=made.omitted)
