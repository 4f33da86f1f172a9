"""Values of an instance or of a sequence's item, read alike."""

from collections.abc import MutableSequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset

from workers.dicom.dictionary import keyword_of, tag_of
from workers.dicom.errors import UnreadableValueError
from workers.dicom.instance import Instance
from workers.dicom.structure import tag_name
from workers.dicom.values import BAD_VALUE, lenient, moment, number

Holder = Instance | Dataset


def values(holder: Holder, name: str | int) -> list[Any]:
    """Return an attribute's values, or none if it is absent, empty or damaged."""
    element = _element(holder, name)
    return [] if element is None else _listed(element)


def numbers(holder: Holder, *names: str | int) -> list[float]:
    """Return these attributes' values in a row. An absent or empty attribute has none.

    Raises `UnreadableValueError` for a value that is present and is not a finite number.
    """
    found = []
    for name in names:
        for value in _stated(holder, name):
            if (read := number(value)) is None:
                raise _unreadable(name)
            found.append(read)
    return found


def moments(holder: Holder, name: str | int) -> list[datetime]:
    """As `numbers`, for an attribute that holds a date and a time."""
    found = [moment(str(value)) for value in _stated(holder, name)]
    if None in found:
        raise _unreadable(name)
    return list(filter(None, found))


def items(holder: Holder, name: str | int) -> list[Dataset]:
    return [item for item in values(holder, name) if isinstance(item, Dataset)]


def _stated(holder: Holder, name: str | int) -> list[Any]:
    element = _element(holder, name)
    if element is None and name in holder:
        raise _unreadable(name)
    found = [] if element is None else _listed(element)
    while found and (found[-1] is None or not str(found[-1]).strip("\0 ")):
        found.pop()
    return found


def _element(holder: Holder, name: str | int) -> DataElement | None:
    if isinstance(holder, Instance):
        return holder.decoded(name)
    with suppress(*BAD_VALUE), lenient():
        return holder[name]
    return None


def _listed(element: DataElement) -> list[Any]:
    if element.is_empty:
        return []
    return list(element.value) if isinstance(element.value, MutableSequence) else [element.value]


def _unreadable(name: str | int) -> UnreadableValueError:
    tag = tag_of(name)
    return UnreadableValueError(f"the value of its {keyword_of(tag)} {tag_name(tag)} cannot be read")
