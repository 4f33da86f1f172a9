"""Compress DICOM from Python, with every result verified by decoding it.

`compress`, `dcmread`, `iter_frames` and `original` work on instances. `angiography` and `ultrasound` work
on arrays. Each name is imported when it is first used, so importing the package loads no other library.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pacspress.errors import (
    ArrayError,
    DicomError,
    Error,
    ExistingFileError,
    FileError,
    MissingFileError,
    OptionError,
    RestoreError,
    SourceTypeError,
)
from workers import VERSION

__version__ = VERSION
__all__ = [
    "ArrayError",
    "DicomError",
    "Error",
    "ExistingFileError",
    "FileError",
    "MissingFileError",
    "OptionError",
    "Report",
    "RestoreError",
    "Result",
    "Source",
    "SourceTypeError",
    "angiography",
    "compress",
    "dcmread",
    "iter_frames",
    "original",
    "ultrasound",
]

if TYPE_CHECKING:
    from pacspress import angiography, ultrasound
    from pacspress._compressing import Report, Result, compress
    from pacspress._reading import dcmread, iter_frames, original
    from pacspress._sources import Source
else:
    _MODULES = {
        **dict.fromkeys(("Report", "Result", "compress"), "_compressing"),
        **dict.fromkeys(("dcmread", "iter_frames", "original"), "_reading"),
        "Source": "_sources",
    }

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
