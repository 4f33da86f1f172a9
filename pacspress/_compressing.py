"""`compress`, and the result that it gives."""

import errno
import json
import os
import stat
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from pacspress import _sources, errors
from pacspress._sources import Source
from workers import durable
from workers.access import Access
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.dicom.output.writing import IMPLEMENTATION_UID
from workers.pipeline import profiles, run


class Report(dict[str, Any]):
    """The fields of `pacspress compress --json`. `report["ratio"]` can also be read as `report.ratio`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the report has no field {name!r}")
        return self[name]


@dataclass(frozen=True, eq=False)
class Result:
    """What `compress` made of one instance."""

    data: bytes = field(repr=False)
    """A whole DICOM file. If the report's outcome is `kept`, it is the source as it came."""
    report: Report
    mask: NDArray[np.uint8] | None = field(repr=False)
    """(rows, columns): 255 for the X-ray field or the top tier, 128 for the middle tier, 0 for background.

    It is None if the profile does not segment.
    """
    _source_file: Path | None = field(default=None, repr=False)
    _replaceable_uids: tuple[str | None, ...] = field(default=(), repr=False)
    """A file that pacspress wrote with one of these UIDs is an earlier result, and not the source."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write `data` to a file, which appears whole or not at all, and return its path.

        Without `overwrite`, the only file that is replaced is an earlier result for the same instance, and
        any other raises `ExistingFileError`. The source's file is never replaced. The new file is no more
        readable than the source's.
        """
        target = _sources.as_path(path)
        with _sources.translated_errors():
            real = Path(os.path.realpath(target))
            real.parent.stat()
            if not real.exists() or self._is_to_be_replaced(real, overwrite):
                self._write(real)
        return target

    def _is_to_be_replaced(self, path: Path, overwrite: bool) -> bool:
        """Return False if the file has these very bytes. Raise if it must not be replaced."""
        if not path.is_file():
            raise errors.FileError(f"{path} is a folder or a device; save needs a file's name")
        size, source = path.stat().st_size, self._source_file
        if size == len(self.data) and path.read_bytes() == self.data:
            return False
        if source and source.exists() and source.samefile(path):
            raise errors.ExistingFileError(errno.EEXIST, "The source is never overwritten", str(path))
        if size and not overwrite and not self._is_earlier_result(path):
            cause = "The file is no earlier result for this instance; to replace it, pass overwrite=True"
            raise errors.ExistingFileError(errno.EEXIST, cause, str(path))
        return True

    def _is_earlier_result(self, path: Path) -> bool:
        with suppress(DicomError), Instance(path, meta_only=True) as earlier:
            is_ours = earlier.implementation_uid == IMPLEMENTATION_UID
            return is_ours and earlier.sop_instance_uid in self._replaceable_uids
        return False

    def _write(self, target: Path) -> None:
        with TemporaryDirectory(prefix=".pacspress-", dir=target.parent) as folder:
            new = Path(folder) / "result"
            new.write_bytes(self.data)
            umask = ~stat.S_IMODE(new.stat().st_mode) & 0o777  # asking for it would change it meanwhile
            known = [each for each in (self._source_file, target) if each and each.exists()]
            if known or self._source_file:
                Access.common_to(Access.of(each, target.parent) for each in known).apply(new, umask)
            durable.move(new, target)


def compress(source: Source, profile: str = profiles.LOSSLESS, **options: object) -> Result:
    """Compress one instance, and verify the result by decoding it.

    If the profile does not suit the instance or a check fails, lossless coding is tried, and after that the
    source is kept as it came. The report's `outcome`, `fidelity` and `reason` say what happened.

    Parameters
    ----------
    source
        A path, a DICOM file's bytes, a binary file or a pydicom Dataset. It is never changed.
    profile
        As for `pacspress compress --profile`. The default changes no pixel.
    **options
        As for `pacspress compress --set`, such as `codec="jpegls"`.

    Examples
    --------
    >>> import pacspress, pydicom.examples
    >>> result = pacspress.compress(pydicom.examples.ct, codec="jpegls")
    >>> result.report["outcome"], result.report["fidelity"]
    ('compressed', 'lossless')
    """
    started = time.monotonic()
    with _sources.translated_errors():
        if not isinstance(profile, str):
            raise errors.OptionError(f"the profile must be a name, not {type(profile).__name__}")
        recipe = profiles.recipe(profile, options)
    with _sources.opened(source) as file:
        output, mask = file.scratch / "result", file.scratch / "mask"
        report = run.compress_file(file.path, output, recipe, mask)
        with Instance(file.path, meta_only=True) as instance:
            is_result = instance.implementation_uid == IMPLEMENTATION_UID
        behind = _sources.file_behind(source)
        fields = {"input": behind and str(behind), "output": None} | report.model_dump(mode="json")
        fields |= {"seconds": round(time.monotonic() - started, 3), "resumed": False}
        return Result(
            (output if report.outcome == "compressed" else file.path).read_bytes(),
            json.loads(json.dumps(fields), object_hook=Report),
            imagecodecs.png_decode(mask.read_bytes()) if mask.exists() else None,
            behind and behind.absolute(),
            () if is_result else (report.source_sop_instance_uid, report.result_sop_instance_uid),
        )
