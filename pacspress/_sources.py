"""Any source as a file that the pipeline can read, and the pipeline's errors as the library's."""

import copy
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TypeAlias

from pydicom import dcmwrite, uid
from pydicom.dataset import Dataset, FileMetaDataset

from pacspress import errors
from workers.codecs.base import CodecError
from workers.codecs.bindings import BindingError
from workers.dicom import values
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.pipeline.models.options import OptionError

Source: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes] | Dataset
"""A path, a DICOM file's bytes, a binary file that is read from its position on, or a pydicom Dataset."""

_NATIVE_SYNTAXES: dict[object, uid.UID] = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}
"""By whether a Dataset was read as implicit VR, and as little endian."""


@dataclass(frozen=True)
class Opened:
    path: Path
    scratch: Path
    """A private folder, which is deleted with all that it holds."""


@contextmanager
def opened(source: Source) -> Iterator[Opened]:
    """Yield the source as a regular file. The block's errors become the library's."""
    with translated_errors(), TemporaryDirectory(prefix="pacspress-") as name:
        scratch = Path(name)
        if isinstance(source, str | os.PathLike) and as_path(source).is_file():
            yield Opened(as_path(source), scratch)
            return
        with (scratch / "source").open("wb") as file:
            _write(source, file)
        yield Opened(scratch / "source", scratch)


@contextmanager
def translated_errors() -> Iterator[None]:
    try:
        yield
    except errors.Error:
        raise
    except DicomError as error:
        raise errors.DicomError(str(error)) from None
    except OptionError as error:
        raise errors.OptionError(str(error)) from None
    except (UnreadablePixelsError, CodecError) as error:
        raise errors.RestoreError(f"the frames cannot be read: {error}") from None
    except BindingError as error:
        raise errors.Error(str(error)) from error
    except OSError as error:
        kind = errors.MissingFileError if isinstance(error, FileNotFoundError) else errors.FileError
        details = (error.errno, error.strerror, error.filename) if error.errno else error.args
        raise kind(*details) from None


def as_path(name: object) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise errors.SourceTypeError(f"a path is needed, not {type(name).__name__}")
    try:
        if b"\0" not in os.fsencode(name):
            return Path(os.fsdecode(name))
    except UnicodeError:
        pass
    raise errors.FileError("the path holds a character that no file's name can hold")


def file_behind(source: Source) -> Path | None:
    """Return the file that the source is, or was read from, if that is known."""
    name: object = source
    if not isinstance(source, str | os.PathLike):
        name = getattr(source, "filename" if isinstance(source, Dataset) else "name", None)
    return as_path(name) if isinstance(name, str | os.PathLike) and os.path.isfile(name) else None  # noqa: PTH113


def _write(source: Source, file: IO[bytes]) -> None:
    if isinstance(source, str | os.PathLike):  # a pipe, or else opening says what is wrong
        with as_path(source).open("rb") as stream:
            shutil.copyfileobj(stream, file)
    elif isinstance(source, bytes | bytearray | memoryview):
        file.write(bytes(source))
    elif isinstance(source, Dataset):
        _write_dataset(source, file)
    elif hasattr(source, "read"):
        try:
            shutil.copyfileobj(source, file)
        except (TypeError, ValueError, EOFError) as error:
            raise errors.SourceTypeError(f'the file must be open for reading, as "rb": {error}') from None
    else:
        hint = "; arrays go to pacspress.angiography and pacspress.ultrasound" * hasattr(source, "shape")
        raise errors.SourceTypeError(
            f"the source must be a path, bytes, a binary file or a Dataset, not {type(source).__name__}{hint}"
        )


def _write_dataset(given: Dataset, file: IO[bytes]) -> None:
    """Write a copy, since pydicom changes a Dataset as it writes it."""
    try:
        with values.lenient():
            dataset = _copy_of(given)
            syntax = _complete_meta(dataset)
            is_known = syntax.is_transfer_syntax
            dcmwrite(
                file,
                dataset,
                implicit_vr=is_known and syntax.is_implicit_VR,
                little_endian=not is_known or syntax.is_little_endian,
                force_encoding=not is_known,
            )
    except (*values.BAD_VALUE, AttributeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise errors.DicomError(f"the Dataset cannot be written: {str(error).splitlines()[0]}") from error


def _copy_of(dataset: Dataset) -> Dataset:
    """Bytes are shared with the copy, and so are decoded frames and open files, which writing leaves."""
    held = [*vars(dataset).values(), *(element.value for element in dataset.values())]
    shared = {id(each): each for each in held if isinstance(each, io.IOBase) or hasattr(each, "dtype")}
    return copy.deepcopy(dataset, shared)


def _complete_meta(dataset: Dataset) -> uid.UID:
    """Make the file meta information agree with the data set, and return the transfer syntax."""
    meta = dataset.file_meta = getattr(dataset, "file_meta", None) or FileMetaDataset()
    for keyword in ("SOPClassUID", "SOPInstanceUID"):
        stated = dataset.get(keyword) or meta.get(f"MediaStorage{keyword}")
        if not stated:
            raise ValueError(f"it has no {keyword}")
        setattr(meta, f"MediaStorage{keyword}", stated)
    if not meta.get("TransferSyntaxUID"):
        meta.TransferSyntaxUID = _NATIVE_SYNTAXES.get(dataset.original_encoding, uid.ExplicitVRLittleEndian)
    meta.FileMetaInformationGroupLength = 0  # pydicom fills it in
    meta.setdefault("FileMetaInformationVersion", b"\0\1")
    meta.setdefault("ImplementationClassUID", uid.PYDICOM_IMPLEMENTATION_UID)
    dataset.preamble = getattr(dataset, "preamble", None) or bytes(128)
    return uid.UID(meta.TransferSyntaxUID)
