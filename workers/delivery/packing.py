"""Making the file for a chosen form."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from workers import durable
from workers.delivery.base import Parcel
from workers.delivery.forms import RENDITIONS, Choice, Form
from workers.dicom import writing
from workers.dicom.instance import Instance
from workers.pipeline import isolated, profiles
from workers.pipeline.report import Outcome
from workers.pipeline.sandbox import Sandbox


class PackingError(Exception):
    """The instance cannot be had in this form."""


class DamagedFileError(PackingError):
    """A stored file is not what was stored."""


@contextmanager
def packed(choice: Choice, sandbox: Sandbox, scratch: Path) -> Iterator[Parcel]:
    """Whatever has to be made for it is proved as any result is, and deleted afterwards."""
    source = choice.source
    if not source.path.exists() or durable.sha256_of(source.path) != source.sha256:
        raise DamagedFileError("a stored file is missing, or no longer matches its checksum")
    with TemporaryDirectory(dir=scratch) as folder:
        made = Path(folder) / "made.dcm"
        if choice.form is Form.RENDITION and choice.syntaxes[0] in RENDITIONS:
            _recode(sandbox, choice, made)
        elif choice.form in (Form.RENDITION, Form.UNCOMPRESSED):
            _decompress(sandbox, source.path, made, choice.syntaxes[0])
        yield _parcel(made if made.exists() else source.path, Path(folder) / "labelled.dcm")


def _recode(sandbox: Sandbox, choice: Choice, made: Path) -> None:
    codecs = [RENDITIONS[syntax] for syntax in choice.syntaxes]
    options = {"codecs": codecs, "codec": codecs[0] if choice.forced else "auto"}
    report = isolated.compress(sandbox, choice.source.path, made, profiles.recipe(profiles.LOSSLESS, options))
    if report.outcome is not Outcome.COMPRESSED or report.transfer_syntax not in choice.syntaxes:
        made.unlink(missing_ok=True)
        raise PackingError(report.reason)


def _decompress(sandbox: Sandbox, source: Path, made: Path, syntax: str) -> None:
    try:
        isolated.restore(sandbox, source, made, syntax)
    except isolated.RestoreError as error:
        raise PackingError(f"it cannot be decompressed: {error}") from error


def _parcel(path: Path, spare: Path) -> Parcel:
    with Instance(path) as instance:
        identity = (instance.sop_class_uid, instance.sop_instance_uid, instance.syntax)
        if not instance.has_sound_meta:
            with path.open("rb") as source, spare.open("wb") as copy:
                copy.write(writing.file_header(*identity))
                source.seek(instance.dataset_offset)
                shutil.copyfileobj(source, copy)
            path = spare
        return Parcel(path, *identity, instance.text("StudyInstanceUID"), instance.text("SeriesInstanceUID"))
