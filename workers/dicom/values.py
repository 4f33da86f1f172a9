"""Attribute values to and from bytes, by pydicom."""

import io
import struct
from typing import Any

import pydicom.config
from pydicom.errors import BytesLengthException
from pydicom.filebase import DicomBytesIO
from pydicom.filereader import read_dataset
from pydicom.filewriter import write_data_element

BAD_VALUE = (
    *(ValueError, TypeError, LookupError, OSError, EOFError, OverflowError),
    *(NotImplementedError, struct.error, BytesLengthException),
)

pydicom.config.settings.reading_validation_mode = pydicom.config.IGNORE


def decode(encoded: bytes, tag: int) -> Any:
    """One value from elements in explicit little endian, or None if it is empty or unreadable."""
    try:
        element = read_dataset(io.BytesIO(encoded), False, True)[tag]
    except BAD_VALUE:
        return None
    return None if element.is_empty else element.value


def encode(tag: int, value: Any, character_sets: list[str], *, implicit: bool) -> bytes:
    """A standard attribute as a whole element in little endian."""
    buffer = DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, implicit
    element = pydicom.DataElement(tag, pydicom.datadict.dictionary_VR(tag), value)
    write_data_element(buffer, element, character_sets or None)
    return bytes(buffer.getvalue())
