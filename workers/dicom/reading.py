"""Values of an instance or of a sequence's item, read alike. A damaged value reads as none."""

import math
from collections.abc import MutableSequence
from typing import Any

from pydicom.dataset import Dataset

from workers.dicom.instance import Instance
from workers.dicom.values import BAD_VALUE

Holder = Instance | Dataset


def values(holder: Holder, name: str | int) -> list[Any]:
    if isinstance(holder, Instance):
        return holder.values(name)
    try:
        element = holder[name]
    except BAD_VALUE:
        return []
    if element.is_empty:
        return []
    return list(element.value) if isinstance(element.value, MutableSequence) else [element.value]


def numbers(holder: Holder, *names: str | int) -> list[float]:
    """The values of these attributes in a row, or none at all if one is not a finite number."""
    try:
        found = [float(value) for name in names for value in values(holder, name)]
    except (TypeError, ValueError):
        return []
    return found if all(map(math.isfinite, found)) else []


def items(holder: Holder, name: str | int) -> list[Dataset]:
    return [item for item in values(holder, name) if isinstance(item, Dataset)]
