"""A folder as a destination: study/series/instance.dcm, and never over another file."""

import filecmp
import hashlib
import re
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path

from workers import durable
from workers.delivery.base import Answer, Parcel, UnreachableError, Verdict
from workers.delivery.settings import Destination

_UID = re.compile(r"[0-9][0-9.]{0,63}")


class Folder:
    def __init__(self, destination: Destination) -> None:
        self._root = destination.folder or Path()

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        return list(syntaxes)

    def send(self, parcel: Parcel) -> Answer:
        folder = self._root / _name(parcel.study_instance_uid) / _name(parcel.series_instance_uid)
        partial = folder / f".{uuid.uuid4().hex}.partial"
        try:
            durable.make_folders(folder)
            target = folder / f"{_name(parcel.sop_instance_uid)}.dcm"
            if target.exists() and not filecmp.cmp(target, parcel.path, shallow=False):
                target = target.with_stem(f"{target.stem}-{durable.sha256_of(parcel.path)[:16]}")
            try:
                shutil.copyfile(parcel.path, partial)
                durable.move(partial, target)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise UnreachableError(f"the folder cannot be written: {error.strerror}") from error
        return Answer(Verdict.TAKEN)

    def echo(self) -> None:
        probe = self._root / f".{uuid.uuid4().hex}.partial"
        try:
            durable.make_folders(self._root)
            probe.touch()
            probe.unlink()
        except OSError as error:
            raise UnreachableError(f"the folder cannot be written: {error.strerror}") from error

    def close(self) -> None:
        """There is no connection to end."""


def _name(uid: str) -> str:
    """A UID comes from a sender, and is used as a name only if it is nothing but a UID."""
    return uid if _UID.fullmatch(uid) else "x" + hashlib.sha256(uid.encode(errors="replace")).hexdigest()[:32]
