"""The files in a zip that a command line names. Each is unpacked only while it is worked on."""

import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from service.api.rest import zips
from workers.dicom import limits
from workers.dicom.errors import DicomError, LimitError
from workers.settings.store import Limits

_LIMITS = Limits(max_upload_files=1_000_000, max_upload_mb=1 << 30)
"""Wider than an upload's, since the user chose the file. The limit on inflation holds all the same."""
_NAME_IS_UTF8 = 1 << 11
"""APPNOTE 4.4.4."""


@dataclass(frozen=True)
class Member:
    zip_path: Path
    entry: zipfile.ZipInfo

    @property
    def relative(self) -> Path:
        """Its name, less anything that would lead out of the output folder."""
        name = self.entry.filename
        if not self.entry.flag_bits & _NAME_IS_UTF8:  # macOS and Info-ZIP write UTF-8 without saying so
            with suppress(UnicodeError):
                name = name.encode("cp437").decode()
        parts = re.split(r"[/\\]", re.sub(r"^[A-Za-z]:", "", name))
        return Path(*[part for part in parts if part not in ("", ".", "..")] or ["unnamed"])

    def unpack(self, target: Path) -> None:
        """Raises `DicomError` or `OSError`."""
        if self.entry.file_size > limits.MAX_FILE_BYTES:
            raise LimitError(f"the file is larger than {limits.MAX_FILE_BYTES // limits.GIB} GiB, the limit")
        with target.open("wb") as file:
            zips.unpack(_opened(self.zip_path), self.entry, file)


def members(path: Path) -> list[Member] | None:
    """None if it is no zip. Raises `DicomError` or `OSError`."""
    if not zips.is_zip(path):
        return None
    with zips.opened(path, _LIMITS) as archive:
        return [Member(path, entry) for entry in zips.files_of(archive)]


@lru_cache(maxsize=4)
def _opened(path: Path) -> zipfile.ZipFile:
    """A listing is too slow to read for each file, and a thousand zips are too many to hold open."""
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile as error:
        raise DicomError("the zip has changed since it was listed") from error
