"""Attribute values to and from bytes, and the numbers, dates and character sets that scanners write."""

import io
import math
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import pydicom.config
from pydicom import charset
from pydicom.errors import BytesLengthException
from pydicom.filebase import DicomBytesIO
from pydicom.filereader import read_dataset
from pydicom.filewriter import write_data_element
from pydicom.valuerep import DT

from workers import logs

BAD_VALUE = (
    *(ValueError, TypeError, LookupError, OSError, EOFError, OverflowError),
    *(NotImplementedError, struct.error, BytesLengthException),
)

_DECIMAL = re.compile(r"[+-]?(\d{1,64}([.,]\d{0,64})?|[.,]\d{1,64})([eE][+-]?\d{1,4})?", re.ASCII)
_MOMENTS = {  # with the separators of ACR-NEMA and ISO 8601, or none
    "DA": re.compile(r"(\d{4})[./-]?(\d\d)[./-]?(\d\d)", re.ASCII),
    "TM": re.compile(r"(\d\d|\d(?=:))(?::?(\d\d)(?::?(\d\d(?:[.,]\d{1,6})?))?)?", re.ASCII),
}
_REGISTERED_SET = re.compile(r"ISO[ _-]*(?:2022)?[ _-]*IR[ _-]*(\d+)", re.IGNORECASE)
_TWO_BYTE_G1 = ("ISO 2022 IR 149", "ISO 2022 IR 58")

# pydicom looks terms up here, also those of items and queries. Scanners name the Korean and Chinese sets
# without code extensions too, and Latin-9 is newer than its table.
charset.python_encoding.update({"ISO_IR 149": "euc_kr", "ISO_IR 58": "iso_ir_58", "ISO_IR 203": "iso8859_15"})
charset.python_encoding.update({"ISO 2022 IR 203": "iso8859_15", "ISO 2022 IR 192": "UTF8"})

_OTHER_TYPES = ("use_DS_numpy", "use_IS_numpy", "datetime_conversion")


@contextmanager
def lenient() -> Iterator[None]:
    """Have pydicom take any value in silence, and give its usual types, during a short block.

    Its settings belong to the program that imports us, so they are put back afterwards.
    """
    config = pydicom.config
    with logs.without_warnings(), config.disable_value_validation():
        was_disabled, types = config.logger.disabled, {name: getattr(config, name) for name in _OTHER_TYPES}
        config.logger.disabled = True
        vars(config).update(dict.fromkeys(types, False))
        try:
            yield
        finally:
            config.logger.disabled = was_disabled
            vars(config).update(types)


def number(value: object) -> float | None:
    """Return a value as a finite number, or None if it is not one. A decimal comma is read as a point."""
    if not isinstance(value, int | float):
        text = (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 \t\r\n")
        value = float(text.replace(",", ".")) if _DECIMAL.fullmatch(text) else math.nan
    return float(value) if math.isfinite(value) else None


def date_or_time(text: str, vr: str) -> str | None:
    """Return a DA or TM value as PS3.5 6.2 writes it, or None if it is not one."""
    found = _MOMENTS[vr].fullmatch(text)
    return found and "".join(part.zfill(2) for part in found.groups() if part).replace(",", ".")


@lenient()
def moment(text: str) -> datetime | None:
    """Return a DT value, or None if it is not one. A value with no offset is taken as UTC."""
    try:
        found = DT(text.strip("\0 ").replace(",", "."))
    except BAD_VALUE:
        return None
    return found and datetime.combine(found.date(), found.time(), found.tzinfo or UTC)


def character_sets(value: bytes) -> list[str]:
    """Return the terms of a Specific Character Set, spelt as pydicom knows them, without unknown ones."""
    terms = [_defined_term(term.strip("\0 ")) for term in value.decode("latin-1").split("\\")]
    if terms[0] in ("", "ISO 2022 IR 6") and len(terms) == 2 and terms[1] in _TWO_BYTE_G1:
        return terms[1:]  # it includes ASCII, and scanners leave out the escape sequence that selects it
    return terms


def _defined_term(term: str) -> str:
    spellings: Sequence[str] = (term, term.upper().replace("UTF-8", "UTF8").replace("UTF8", "ISO_IR 192"))
    if found := _REGISTERED_SET.fullmatch(term):
        spellings = (term, f"ISO 2022 IR {found[1]}")
    for each in spellings:
        if each in charset.python_encoding:
            return each
    with suppress(*BAD_VALUE):
        b"a".decode(term, "replace")  # pydicom takes the name of any Python codec, such as windows-1251
        return term
    return ""


@lenient()
def decode(encoded: bytes, tag: int, character_set: bytes) -> pydicom.DataElement | None:
    """Read one element in explicit little endian, or return None if its value cannot be read."""
    try:
        encodings = charset.convert_encodings(character_sets(character_set))
        return read_dataset(io.BytesIO(encoded), False, True, parent_encoding=encodings)[tag]
    except BAD_VALUE:
        return None


@lenient()
def encode(tag: int, value: Any, character_sets: list[str], *, implicit: bool) -> bytes:
    """A standard attribute as a whole element in little endian."""
    buffer = DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, implicit
    element = pydicom.DataElement(tag, pydicom.datadict.dictionary_VR(tag), value)
    write_data_element(buffer, element, character_sets or None)
    return bytes(buffer.getvalue())
