"""A search's match in the DICOM JSON model (PS3.18 F.2). Making data sets of them would be slow."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from pydicom.dataelem import DataElement

from service.api.dicomweb.native_model import NAME_GROUPS
from workers.catalog.index.results import Found
from workers.dicom.dictionary import standard_vr, tag_of
from workers.dicom.values import BAD_VALUE

_ONLY_IF_KNOWN = frozenset({"TimezoneOffsetFromUTC", "Rows", "Columns", "BitsAllocated", "NumberOfFrames"})


def encode(found: Found, others: Sequence[DataElement], url: str) -> dict[str, Any]:
    attributes = _attributes(found.values | {"RetrieveURL": url, "InstanceAvailability": "ONLINE"})
    for element in others:
        with suppress(*BAD_VALUE):
            encoded = element.to_json_dict(None, 0)
            if not _has_nan(encoded):
                attributes.setdefault(f"{element.tag:08X}", encoded)
    return dict(sorted(attributes.items()))


def _attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for keyword, value in values.items():
        tag, vr = _described(keyword)
        if value is not None and value != "":
            attributes[tag] = {"vr": vr, "Value": _values(vr, value)}
        elif keyword not in _ONLY_IF_KNOWN:
            attributes[tag] = {"vr": vr}
    return attributes


def _values(vr: str, value: Any) -> list[Any]:
    listed = value.split("\\") if isinstance(value, str) else value if isinstance(value, list) else [value]
    if vr == "SQ":
        return [_attributes(item) for item in value]
    if vr == "PN":
        groups = (zip(NAME_GROUPS, name.split("="), strict=False) for name in listed)
        return [{group: text for group, text in each if text} for each in groups]
    return list(map(_decimal, listed)) if vr == "DS" else listed


def _decimal(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


def _has_nan(value: object) -> bool:
    """JSON has no such number, and one would spoil the whole page."""
    if isinstance(value, dict | list):
        return any(map(_has_nan, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float) and not math.isfinite(value)


@cache
def _described(keyword: str) -> tuple[str, str]:
    return f"{tag_of(keyword):08X}", standard_vr(tag_of(keyword)) or "UN"
