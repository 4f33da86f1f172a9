"""Instances and their files, as the catalog records them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, FromClause, Select, or_, select

from workers.database.tables import files, instances
from workers.pipeline.models.report import Fidelity, Fingerprint


class State(StrEnum):
    CURRENT = "current"
    """The version that every protocol gives for its UID."""
    SUPERSEDED = "superseded"
    """A later version has taken its place."""
    CONFLICT = "conflict"
    """It came with other content than the current version."""
    DUPLICATE = "duplicate"
    """It came with the current version's content, for a job of its own."""
    REJECTED = "rejected"
    """It would be current, but a rejection note names it."""
    TRIAL = "trial"
    DELETED = "deleted"
    """It is in the trash."""

    @property
    def answers(self) -> bool:
        """Whether it is the version that an arrival under its UID is compared with."""
        return self in (State.CURRENT, State.REJECTED)


class Flag(StrEnum):
    UID_CONFLICT = "uid-conflict"
    """Its UID came before, with other content."""
    CRASHED = "crashed"
    """It kept killing its codec or its worker, and was forwarded unchanged."""
    BROKEN_REFERENCE = "broken-reference"
    """A destination has only the new UID of an image, and another instance names the old. Both get it."""


class Channel(StrEnum):
    """How an instance came in. Its column and its JSON field are named `door`."""

    DICOM = "dicom"
    REST = "rest"
    STOW = "stow"
    PULL = "pull"
    """Fetched from a peer, whose name is the sender."""
    TRIAL = "trial"
    """A stored original run again, or an upload to try a profile; never forwarded."""


class FileRole(StrEnum):
    ORIGINAL = "original"
    RESULT = "result"
    MASK = "mask"

    @property
    def kind(self) -> str:
        """The first part of its files' keys."""
        return f"{self}s"


class Condition(StrEnum):
    INTACT = "intact"
    CHANGED = "changed"
    MISSING = "missing"
    UNREADABLE = "unreadable"
    UNRESTORABLE = "unrestorable"
    """A result has its checksum, but the compacted original can no longer be rebuilt from it."""
    STRAY = "stray"
    """The catalog does not name it: a process was killed between writing and recording it."""


@dataclass(frozen=True)
class StoredFile:
    """A row of `tables.files`. To open it, use `reading`."""

    instance: int
    role: FileRole
    key: str
    size: int | None
    sha256: str | None
    """Like the size, None only for a mask that a release before 0.3.0 stored."""
    transfer_syntax: str | None = None
    holds_jpeg: bool = False
    """It is in the archive syntax, and gives baseline JPEG back."""
    damage: Condition | None = None
    rechecked_at: float | None = field(default=None, compare=False)

    @property
    def is_sound(self) -> bool:
        """Whether it had its checksum when it was last read."""
        return self.damage in (None, Condition.UNRESTORABLE)


@dataclass(frozen=True)
class StoredInstance:
    """One version of a SOP instance: a row of `tables.instances`, with its files."""

    number: int
    id: str
    """It is also the id of its job. A derived instance goes by its source's."""
    state: State
    derived_from: int | None
    fidelity: Fidelity
    """Of a derived instance against its source; otherwise lossless."""
    flag: Flag | None
    differing_attributes: list[str]
    sop_class_uid: str
    sop_instance_uid: str
    series_instance_uid: str
    study_instance_uid: str
    accession_number: str
    study_description: str
    modality: str
    frames: int
    door: Channel
    sender: str
    received_at: float
    input_bytes: int
    original_transfer_syntax: str
    original_sha256: str
    compacted: bool
    """Its original's file is gone, and those bytes are rebuilt from the result."""
    pixels_digest: str | None
    attributes_digest: str | None
    patient_digest: str | None
    """It tells whether two versions have the same patient, and is too short to give a name or an ID away."""
    state_at: float | None = field(compare=False)
    """When its state was set; None if it has been current since it came."""
    unrecorded: bool = field(compare=False)
    """Its state is yet to be written by `state_records`."""
    original: StoredFile | None = None
    result: StoredFile | None = None
    """It has this instance's pixels and UID. A result with changed pixels is a file of `derived`."""
    mask: StoredFile | None = None
    derived: "StoredInstance | None" = None
    source_uid: str | None = None
    """Of the instance that this one is derived from."""

    @property
    def fingerprint(self) -> Fingerprint | None:
        if self.pixels_digest is None or self.attributes_digest is None:
            return None
        return Fingerprint(self.pixels_digest, self.attributes_digest)

    @property
    def has_original(self) -> bool:
        """Whether the bytes that came in are kept, as a file or in the result."""
        return self.original is not None or self.compacted

    @property
    def exact_files(self) -> list[StoredFile]:
        """The files with this instance's pixels: the original first, unless it alone is damaged."""
        return sorted(filter(None, (self.original, self.result)), key=lambda file: not file.is_sound)

    @property
    def files(self) -> list[StoredFile]:
        """All of its files, and those of the instance that is derived from it."""
        own = filter(None, (self.original, self.result, self.mask))
        return [*own, *(self.derived.files if self.derived else ())]

    @property
    def is_held(self) -> bool:
        """Whether retention has left an image of it, be that only the derived instance's."""
        return any(file.role is not FileRole.MASK for file in self.files)

    def with_damage(self, key: str, damage: Condition) -> "StoredInstance":
        own = {role.value: file for role in FileRole if (file := getattr(self, role)) and file.key == key}
        marked: dict[str, Any] = {role: replace(file, damage=damage) for role, file in own.items()}
        return replace(self, derived=self.derived and self.derived.with_damage(key, damage), **marked)


derived = instances.alias("derived")
_OWN_FILES = {role: files.alias(f"its_{role}") for role in FileRole}
_DERIVED_FILE = files.alias("derived_result")
_DERIVED_COLUMNS = ("number", "state", "fidelity", "sop_instance_uid", "input_bytes", "original_sha256")
_image = files.alias("image")
_owner = instances.alias("owner")
IS_RECEIVED = instances.c.derived_from.is_(None)
IS_HELD = or_(
    select(_image.c.key)
    .where(_image.c.instance == instances.c.number, _image.c.role != FileRole.MASK)
    .exists(),
    select(_image.c.key)
    .join_from(_image, _owner)
    .where(_owner.c.derived_from == instances.c.number)
    .exists(),
)
"""As `StoredInstance.is_held`."""


def selecting(*first: ColumnElement[Any], tables: FromClause = instances) -> Select[Any]:
    """Return a query for received instances with all their files, one in a row. `instance_of` reads a row."""
    for role, file in _OWN_FILES.items():
        tables = tables.outerjoin(file, (file.c.instance == instances.c.number) & (file.c.role == role))
    tables = tables.outerjoin(derived, derived.c.derived_from == instances.c.number)
    tables = tables.outerjoin(_DERIVED_FILE, _DERIVED_FILE.c.instance == derived.c.number)
    of_files = [column for file in (*_OWN_FILES.values(), _DERIVED_FILE) for column in file.c]
    columns = (*first, *instances.c, *of_files, *(derived.c[name] for name in _DERIVED_COLUMNS))
    return select(*columns).select_from(tables)


def instance_of(row: Sequence[Any]) -> StoredInstance:
    rest = iter(row)
    values = dict(zip(_NAMES, rest, strict=False))
    values.update({name: kind(values[name]) for name, kind in _ENUMS.items() if values[name]})
    original, result, mask, derived_file = (_file_of(rest) for _ in range(4))
    number, state, fidelity, uid, size, sha256 = rest
    if number is not None:
        own = {
            "number": number,
            "state": State(state),
            "fidelity": Fidelity(fidelity),
            "sop_instance_uid": uid,
        }
        own |= {"derived_from": values["number"], "input_bytes": size, "original_sha256": sha256}
        own |= {"pixels_digest": None, "attributes_digest": None, "compacted": False}
        values["derived"] = StoredInstance(
            **values | own, result=derived_file, source_uid=values["sop_instance_uid"]
        )
    return StoredInstance(**values, original=original, result=result, mask=mask)


def file_of(row: Sequence[Any]) -> StoredFile:
    instance, role, key, size, sha256, syntax, holds_jpeg, damage, rechecked_at = row
    damage = damage and Condition(damage)
    return StoredFile(instance, FileRole(role), key, size, sha256, syntax, holds_jpeg, damage, rechecked_at)


def _file_of(rest: Iterator[Any]) -> StoredFile | None:
    row = [next(rest) for _ in range(_FILE_COLUMNS)]
    return None if row[0] is None else file_of(row)


_NAMES, _FILE_COLUMNS = instances.c.keys(), len(files.c)
_ENUMS = {"state": State, "fidelity": Fidelity, "flag": Flag, "door": Channel}
