"""The DICOMDIR of an export (PS3.3 F), and the short names that a disc allows (PS3.10 8.2).

pydicom's `FileSet` would write every instance anew, and refuses one with an empty Study ID. Its functions
for single records are used here.
"""

import base64
import hashlib
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pydicom import Dataset, dcmread, uid
from pydicom.filebase import DicomBytesIO
from pydicom.fileset import DIRECTORY_RECORDERS
from pydicom.filewriter import write_dataset

from service.cli.files.outputs import FileError, Finished, Outputs, scratch
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.dicom.structure import ITEM
from workers.dicom.transcode import header

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_RECORD_TYPES = {
    "KEY OBJECT DOC": ("88.59",),
    "SR DOCUMENT": ("88", "78.6", "79.1"),
    "PRESENTATION": ("11", "131"),
    "WAVEFORM": ("9",),
    "ENCAP DOC": ("104",),
    "SPECTROSCOPY": ("4.2",),
    "RT DOSE": ("481.2",),
    "RT STRUCTURE SET": ("481.3",),
    "RT PLAN": ("481.5", "481.8"),
    "RT TREAT RECORD": ("481.4", "481.6", "481.7", "481.9"),
    "REGISTRATION": ("66.1", "66.3"),
    "FIDUCIAL": ("66.2",),
    "IMAGE": ("66.4",),
    "SURFACE": ("66.5",),
    "RAW DATA": ("66",),
    "VALUE MAP": ("67",),
}
"""By how the SOP Class UID goes on after `_STORAGE`. The first that fits counts. Others are images."""
_REQUIRED = {
    **dict.fromkeys(("PatientID", "StudyID"), "UNKNOWN"),
    **dict.fromkeys(("StudyDate", "ContentDate"), "19000101"),
    **dict.fromkeys(("StudyTime", "ContentTime"), "000000"),
    **dict.fromkeys(("SeriesNumber", "InstanceNumber", "StudyInstanceUID", "SeriesInstanceUID"), "0"),
    "Modality": "OT",
}
"""What a record must have and an instance may lack, with the value that stands in for it."""
_LINKS = struct.Struct("<8sL8sH8sL")
"""Three elements, each a header and a value: two offsets, and a flag between them."""
_ITEM_BYTES = 8 + _LINKS.size
_LARGEST_VALUE_BYTES = 1 << 16

Entry = list[tuple[str, bytes]]
"""The records from an instance's patient down to the instance, each with what tells it from its siblings."""


def path_in(root: Path, *uids: str) -> Path:
    """Return where an instance goes, given the UIDs of its study, its series and itself."""
    digests = (hashlib.sha256(each.encode()).digest()[:5] for each in uids)
    return root.joinpath("DICOM", *(base64.b32encode(each).decode() for each in digests))


def entry(path: Path, root: Path) -> Entry:
    """Read a written file's records. Raises `FileError`."""
    try:
        source = dcmread(path, defer_size=_LARGEST_VALUE_BYTES, stop_before_pixels=True)
        return _records(source, path.relative_to(root).parts)
    except Exception as error:  # pydicom raises many kinds on a malformed value
        raise FileError(f"it is written, but the DICOMDIR cannot list it ({type(error).__name__})") from error


def _records(source: Dataset, file_id: tuple[str, ...]) -> Entry:
    for keyword, value in _REQUIRED.items():
        if keyword not in source or source[keyword].is_empty:
            setattr(source, keyword, value)
    sop_class = source.file_meta.MediaStorageSOPClassUID
    fitting = (
        kind
        for kind, ends in _RECORD_TYPES.items()
        for end in ends
        if f"{sop_class}.".startswith(f"{_STORAGE}{end}.")
    )
    file = {
        "ReferencedFileID": list(file_id),
        "ReferencedSOPClassUIDInFile": sop_class,
        "ReferencedSOPInstanceUIDInFile": source.file_meta.MediaStorageSOPInstanceUID,
        "ReferencedTransferSyntaxUIDInFile": source.file_meta.TransferSyntaxUID,
    }
    patient = _encoded("PATIENT", source)
    return [
        (repr((source.PatientID, str(source.get("PatientName")), source.get("IssuerOfPatientID"))), patient),
        (file_id[1], _encoded("STUDY", source)),
        (file_id[2], _encoded("SERIES", source)),
        (file_id[3], _encoded(next(fitting, "IMAGE"), source, **file)),
    ]


def _encoded(kind: str, source: Dataset, **more: object) -> bytes:
    try:
        record = DIRECTORY_RECORDERS[kind](source)
    except ValueError:  # the instance lacks something that its kind must have
        record = DIRECTORY_RECORDERS["IMAGE"](source)
    for keyword, value in {"DirectoryRecordType": kind, **more}.items():
        setattr(record, keyword, value)
    if source.get("SpecificCharacterSet"):
        record.SpecificCharacterSet = source.SpecificCharacterSet
    file = DicomBytesIO()
    file.is_little_endian, file.is_implicit_VR = True, False
    write_dataset(file, record)
    return file.getvalue()


@dataclass(slots=True)
class Directory:
    """A record and those below it. The root has no record of its own."""

    record: bytes = b""
    below: dict[str, "Directory"] = field(default_factory=dict)

    def add(self, records: Entry) -> None:
        level = self
        for key, record in records:
            level = level.below.setdefault(key, Directory(record))

    def write(self, outputs: Outputs, root: Path) -> None:
        """Write `root`'s DICOMDIR. Raises `FileError` if that would replace one that no export wrote."""
        head = writing.file_header(
            uid.MediaStorageDirectoryStorage, uid.generate_uid(None), uid.ExplicitVRLittleEndian
        )
        head += header(0x00041130, b"CS", 10) + b"PACSPRESS "
        first = len(head) + _LINKS.size + 12
        sizes = [each._size for each in self.below.values()]
        ends = (first, first + sum(sizes[:-1])) if sizes else (0, 0)
        for tag, offset in zip((0x00041200, 0x00041202), ends, strict=True):
            head += header(tag, b"UL", 4) + struct.pack("<L", offset)
        head += header(0x00041212, b"US", 2) + bytes(2) + header(0x00041220, b"SQ", sum(sizes))
        with scratch(root) as work:
            with (path := work / "DICOMDIR").open("wb") as file:
                file.write(head)
                file.writelines(self._items(first))
            outputs.place(path, Finished(path, root / "DICOMDIR", _is_ours))

    @property
    def _size(self) -> int:
        return _ITEM_BYTES + len(self.record) + sum(each._size for each in self.below.values())

    def _items(self, offset: int) -> Iterator[bytes]:
        """Yield the records below this one, each before its own. The first is at `offset` in the file."""
        for number, each in enumerate(self.below.values(), 1):
            lower, following = offset + _ITEM_BYTES + len(each.record), offset + each._size
            yield header(ITEM, b"", _LINKS.size + len(each.record))
            yield _LINKS.pack(
                *(header(0x00041400, b"UL", 4), following if number < len(self.below) else 0),
                *(header(0x00041410, b"US", 2), 0xFFFF),
                *(header(0x00041420, b"UL", 4), lower if each.below else 0),
            )
            yield each.record
            yield from each._items(lower)
            offset = following


def _is_ours(path: Path) -> bool:
    with suppress(DicomError), Instance(path, meta_only=True) as file:
        ours = (writing.IMPLEMENTATION_UID, uid.MediaStorageDirectoryStorage)
        return (file.implementation_uid, file.sop_class_uid) == ours
    return False
