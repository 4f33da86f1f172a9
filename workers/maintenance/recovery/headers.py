"""What stored files say of themselves. Each is hashed and parsed, and no frame is decoded."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from workers import durable
from workers.catalog.index import extraction
from workers.catalog.index.entries import Attributes
from workers.catalog.records import FileRole
from workers.codecs import syntaxes
from workers.codecs.archive import container
from workers.codecs.base import CodecError
from workers.database.connection import storable
from workers.dicom import references
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.groups import hold_jpeg
from workers.dicom.structure import PIXEL_DATA
from workers.heartbeat import beat
from workers.pipeline.models.report import Fidelity
from workers.pipeline.original import record
from workers.pipeline.original.record import Operation, OriginalError
from workers.storage.base import job_id_of

_TRANSFER_SYNTAX = re.compile(rb"\x02\x00\x10\x00(?:UI|..)..([0-9.]+)", re.DOTALL)
_META_BYTES = 1024
_ROLES = {role.kind: role for role in FileRole}
_ONLY_BACKGROUND = re.compile("Background outside the X-ray field.*; all other pixels unchanged")
"""How a diagnostically lossless result describes itself, in every release."""


@dataclass(frozen=True)
class Received:
    """The file that came in."""

    size: int
    sha256: str
    syntax: str


@dataclass(frozen=True)
class Content:
    columns: dict[str, Any]
    """Those of `tables.instances` that attributes fill."""
    index: Attributes
    references: tuple[str, ...]
    rejected: tuple[str, ...]
    has_pixels: bool
    holds_jpeg: bool = False
    rebuilds: Received | None = None
    """What a result's record of its original describes."""
    source_uid: str | None = None
    """Of a result whose pixels pacspress changed."""
    fidelity: Fidelity = Fidelity.LOSSLESS


@dataclass(frozen=True)
class Header:
    key: str
    size: int = 0
    sha256: str = ""
    syntax: str | None = None
    content: Content | None = None
    """None for a mask, and for a file whose `problem` leaves its instance unknown."""
    problem: str | None = None

    @property
    def role(self) -> FileRole:
        return _ROLES[self.key.partition("/")[0]]


class _ReadAttributes(Attributes):
    """Index rows that outlast the open file. Instances of one patient and series share their parents."""

    def __init__(self, instance: Instance, with_patient: bool, series: str, known: dict[str, Any]) -> None:
        super().__init__(instance, with_patient=with_patient)
        if (whose := f"{series} {self.identity}") not in known:
            known[whose] = self.parents
        self.parents, self._source = known[whose], None


def read_all(files: Sequence[tuple[str, Path]], scratch: Path, with_patients: bool) -> list[Header]:
    """Read files, each given by its key and its local path. It runs in a sandbox."""
    reader = _Reader(scratch, with_patients)
    return [reader.read(Header(key), path) for key, path in files]


@dataclass
class _Reader:
    scratch: Path
    with_patient: bool
    parents: dict[str, Any] = field(default_factory=dict)
    originals: dict[str | None, Header] = field(default_factory=dict)
    """Those read so far, by job."""

    def read(self, header: Header, path: Path) -> Header:
        beat()
        try:
            header = replace(header, size=path.stat().st_size, sha256=durable.sha256_of(path))
            if header.role is FileRole.MASK:
                return header
            with Instance(path, scratch=self.scratch) as instance:
                header = replace(header, syntax=storable(instance.stored_syntax))
                if header.role is FileRole.RESULT:
                    content, problem = self._result(instance, job_id_of(header.key)), _damaged_group(instance)
                    # With its record, the instance is still known, and a backup or a resend can repair it.
                    is_known = problem is None or content.rebuilds
                    return replace(header, content=content if is_known else None, problem=problem)
                self.originals[job_id_of(header.key)] = header = replace(
                    header, content=self._content(instance)
                )
                return header
        except (DicomError, CodecError) as error:
            return replace(header, problem=str(error))
        except OSError as error:
            return replace(header, problem=f"it cannot be read: {error.strerror}")

    def _content(self, instance: Instance) -> Content:
        columns = extraction.catalog_columns(instance)
        series = f"{columns['study_instance_uid']} {columns['series_instance_uid']}"
        return Content(
            columns,
            _ReadAttributes(instance, self.with_patient, series, self.parents),
            tuple(dict.fromkeys(map(storable, references.referenced_uids(instance)))),
            tuple(map(storable, references.rejected_uids(instance))),
            has_pixels=PIXEL_DATA in instance,
        )

    def _result(self, result: Instance, job_id: str | None) -> Content:
        """A lossless result has its original's attributes, so they are not read a second time."""
        came, original = _recorded_original(result), self.originals.get(job_id)
        content = original.content if original and (came is None or came.sha256 == original.sha256) else None
        if content is None or content.columns["sop_instance_uid"] != storable(result.sop_instance_uid):
            content = self._content(result) if came else _with_source(result, self._content(result))
        return replace(content, rebuilds=came, holds_jpeg=hold_jpeg(result))


def _damaged_group(result: Instance) -> str | None:
    """Each group of frames in the archive syntax has a checksum of its own. Return why one fails it."""
    pixels = result.elements.get(PIXEL_DATA) if result.syntax == syntaxes.ARCHIVE else None
    try:
        for span in ((pixels and pixels.fragments) or [])[1:]:
            container.unpacked(result.read(span))
    except CodecError as error:
        return str(error)
    return None


def _recorded_original(result: Instance) -> Received | None:
    if (packed := result.packed) and packed.is_original:
        return Received(packed.size, packed.sha256.hex(), storable(result.syntax))
    with suppress(OriginalError):  # the reason why there is no record stands in its place
        if span := record.find(result):
            found = record.unpacked(result.read(span))
            return Received(found.size, found.sha256.hex(), _original_syntax(found, result))
    return None


def _with_source(result: Instance, content: Content) -> Content:
    """Add where a result came from, if pacspress changed its pixels."""
    # Release 0.1.0 wrote no Instance Creator UID, but it named itself here as every release does.
    steps = result.values("ContributingEquipmentSequence")
    is_ours = steps and steps[-1].get("Manufacturer") == "pacspress"
    if not (is_ours and (sources := result.values("SourceImageSequence"))):
        return content
    is_exact_inside = _ONLY_BACKGROUND.fullmatch(str(steps[-1].get("ContributionDescription")))
    return replace(
        content,
        source_uid=storable(str(sources[-1].get("ReferencedSOPInstanceUID"))),
        fidelity=Fidelity.DIAGNOSTICALLY_LOSSLESS if is_exact_inside else Fidelity.LOSSY,
    )


def _original_syntax(found: record.Record, result: Instance) -> str:
    """Follow the record's first steps, which write the original's file meta information."""
    head, cursor, attributes = b"", 0, record.attributes(result)
    for step in found.steps():
        if len(head) > _META_BYTES or step.operation not in (Operation.LITERAL, Operation.COPY):
            break
        if step.operation is Operation.COPY:
            cursor += step.number + step.length
            head += attributes[cursor - step.length : cursor]
        head += step.data
    named = _TRANSFER_SYNTAX.search(head, 0, _META_BYTES)
    return named[1].decode() if named else syntaxes.IMPLICIT_LITTLE
