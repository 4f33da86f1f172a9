"""What a file holds of an instance, and what it has lost. It decodes pixels, so a sandbox calls it."""

from contextlib import suppress
from pathlib import Path

from workers import durable
from workers.codecs.base import CodecError
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output import labels, writing
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.heartbeat import beat
from workers.pipeline import comparison
from workers.pipeline.models.report import Version
from workers.pipeline.original import record
from workers.pipeline.original.record import OriginalError

_KEPT_BY_DERIVING = (
    *("PatientID", "PatientName", "StudyInstanceUID", "SeriesInstanceUID", "SOPClassUID", "InstanceNumber"),
    *("ContentDate", "ContentTime", "AcquisitionDate", "AcquisitionTime", "AcquisitionDateTime"),
)
"""Scanners do send different images under one UID, so a reference to that UID is not proof enough."""


def version_of(source_path: Path, path: Path, scratch: Path) -> Version | None:
    """Return what the file at `path` is of the source, or None unless it is proved to be a `Version`."""
    with (
        suppress(DicomError, UnreadablePixelsError, CodecError),
        Instance(source_path, scratch=scratch) as source,
        Instance(path, scratch=scratch) as other,
    ):
        if other.packed and other.packed.is_original:
            is_same = other.packed.sha256.hex() == durable.sha256_of(source_path)
            return Version(other.stored_syntax, other.sop_instance_uid, False, True) if is_same else None
        if other.implementation_uid != writing.IMPLEMENTATION_UID or other.repairs or other.omitted:
            return None
        is_derived, original = other.sop_instance_uid != source.sop_instance_uid, _original_sha256(other)
        if original and original != durable.sha256_of(source_path):
            return None
        if _is_derived_from(other, source) if is_derived else _holds_the_same(other, source):
            return Version(other.stored_syntax, other.sop_instance_uid, is_derived, has_record=bool(original))
    return None


def _original_sha256(result: Instance) -> str | None:
    with suppress(OriginalError):  # the reason why there is no record stands in its place
        if span := record.find(result):
            return record.unpacked(result.read(span)).sha256.hex()
    return None


def _is_derived_from(result: Instance, source: Instance) -> bool:
    sources = result.values("SourceImageSequence")
    return (
        result.text("InstanceCreatorUID") == labels.CREATOR_UID
        and bool(sources)
        and sources[-1].get("ReferencedSOPInstanceUID") == source.sop_instance_uid
        and result.frame_count == source.frame_count
        and all(result.text(keyword) == source.text(keyword) for keyword in _KEPT_BY_DERIVING)
    )


def _holds_the_same(result: Instance, source: Instance) -> bool:
    """Whether only the coding differs, and the labels that a change of coding corrects or adds."""
    differing = comparison.differences(result, source, beat)
    if not differing or PIXEL_DATA in differing:
        return not differing
    pixels, changes = Pixels(source, on_frame=beat), labels.Changes()
    labels.describe_decoding(changes, pixels)
    labels.keep_lossy_history(changes, pixels)
    return set(differing) <= {*changes.values, *changes.removed}


def lost_pixels(path: Path, scratch: Path) -> str | None:
    """Return how an instance lost pixel values for good, or None if it shows no sign of that."""
    with Instance(path, scratch=scratch) as instance:
        if PIXEL_DATA not in instance:
            return None
        is_ours = instance.text("InstanceCreatorUID") == labels.CREATOR_UID
        if lossy.is_lossy(instance):
            return "pacspress coded it with loss" if is_ours else "it has been through lossy coding"
        return "pacspress suppressed its background" if is_ours else None
