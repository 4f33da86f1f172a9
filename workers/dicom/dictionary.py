"""Tags, keywords and VRs (PS3.6), from pydicom's table."""

from pydicom.datadict import DicomDictionary, RepeatersDictionary  # type: ignore[attr-defined]

_TAGS = {entry[4]: tag for tag, entry in DicomDictionary.items()}
_MASKED = [
    (
        int("".join("0" if digit == "x" else "F" for digit in pattern), 16),
        int(pattern.replace("x", "0"), 16),
        vr,
    )
    for pattern, (vr, *_) in RepeatersDictionary.items()
]
SEQUENCES = frozenset(tag for tag, entry in DicomDictionary.items() if entry[0] == "SQ")


def tag_of(name: str | int) -> int:
    if isinstance(name, int):
        return name
    if name not in _TAGS:
        raise KeyError(f"{name} is not a DICOM keyword")
    return _TAGS[name]


def standard_vr(tag: int) -> str | None:
    """As the standard lists it, which may be a choice such as `US or SS`."""
    if tag in DicomDictionary:
        return DicomDictionary[tag][0]
    return next((vr for mask, masked, vr in _MASKED if tag & mask == masked), None)


def keyword_of(tag: int) -> str:
    """Empty for a tag that is private, unknown or in a repeating group."""
    return DicomDictionary[tag][4] if tag in DicomDictionary else ""
