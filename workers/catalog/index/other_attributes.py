"""Attributes that a search asks of an instance and the index lacks. They are read from its file."""

import re
from collections.abc import Sequence
from contextlib import suppress

from pydicom.dataelem import DataElement

from workers.catalog.index.keys import KEYS, Level
from workers.catalog.index.results import Found
from workers.catalog.store import Store
from workers.dicom.dictionary import tag_of
from workers.dicom.errors import DicomError
from workers.dicom.identity import PIXEL_CODING
from workers.dicom.instance import Instance
from workers.dicom.structure import is_private
from workers.dicom.values import BAD_VALUE

OF_THE_QUERY = (
    "SpecificCharacterSet",
    "QueryRetrieveLevel",
    "RetrieveAETitle",
    "RetrieveURL",
    "InstanceAvailability",
)
"""The service supplies these, so no file is opened for them."""
_CHARACTER_SET = tag_of("SpecificCharacterSet")
_LONGEST_BYTES = 1 << 16


def is_returned(tag: int) -> bool:
    """Not what depends on the form in which the instance is stored or sent."""
    return not is_private(tag) and tag != _CHARACTER_SET and tag not in PIXEL_CODING


def is_supplied(keyword: str, level: Level) -> bool:
    """Return whether a search at this level can give an attribute, named by its keyword or else its tag."""
    if keyword in KEYS:
        return KEYS[keyword].returned_from <= level
    if keyword in OF_THE_QUERY:
        return True
    tag = int(keyword, 16) if re.fullmatch("[0-9A-F]{8}", keyword) else tag_of(keyword)
    return level is Level.INSTANCE and is_returned(tag)


def read(store: Store, found: Found, tags: Sequence[int]) -> list[DataElement]:
    """Those that it has and that can be read, with their text decoded. Bulk data is left out."""
    elements: list[DataElement] = []
    if found.instance_id and (wanted := list(filter(is_returned, tags))) and (instance := found.open(store)):
        with instance:
            for tag in wanted:
                with suppress(DicomError, *BAD_VALUE):
                    elements += _element(instance, tag)
    return elements


def _element(instance: Instance, tag: int) -> list[DataElement]:
    element = instance.elements.get(tag)
    if element is None or element.holds_pixels or element.value.length > _LONGEST_BYTES:
        return []
    if (decoded := instance.decoded(tag)) is None:
        return []
    for item in decoded.value if decoded.VR == "SQ" else ():
        item.decode()
    return [decoded]
