"""Tags, keywords and VRs (PS3.6), from pydicom's table.

Importing pydicom takes as long as compressing ten images, and most instances need only this table of it.
So the table's own file is run, which imports nothing.
"""

import importlib.util
import sys
from importlib.machinery import PathFinder

Entry = tuple[str, str, str, str, str]
"""VR, multiplicity, name, whether retired, keyword."""


def _tables() -> tuple[dict[int, Entry], dict[str, Entry]]:
    package = None if "pydicom" in sys.modules else importlib.util.find_spec("pydicom")
    spec = package and PathFinder.find_spec("_dicom_dict", package.submodule_search_locations)
    if spec and spec.loader:
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module("pydicom.datadict")
    return module.DicomDictionary, module.RepeatersDictionary


_ENTRIES, _REPEATERS = _tables()
_TAGS = {entry[4]: tag for tag, entry in _ENTRIES.items()}
_MASKED = [
    (
        int("".join("0" if digit == "x" else "F" for digit in pattern), 16),
        int(pattern.replace("x", "0"), 16),
        vr,
    )
    for pattern, (vr, *_) in _REPEATERS.items()
]
SEQUENCES = frozenset(tag for tag, entry in _ENTRIES.items() if entry[0] == "SQ")


def tag_of(name: str | int) -> int:
    if isinstance(name, int):
        return name
    if name not in _TAGS:
        raise KeyError(f"{name} is not a DICOM keyword")
    return _TAGS[name]


def standard_vr(tag: int) -> str | None:
    """As the standard lists it, which may be a choice such as `US or SS`."""
    if tag in _ENTRIES:
        return _ENTRIES[tag][0]
    return next((vr for mask, masked, vr in _MASKED if tag & mask == masked), None)


def keyword_of(tag: int) -> str:
    """Empty for a tag that is private, unknown or in a repeating group."""
    return _ENTRIES[tag][4] if tag in _ENTRIES else ""
