"""A data set in the DICOM JSON Model (PS3.18 annex F).

pydicom's own conversion stops at the first value that does not fit its VR, and reads bulk data into memory.
"""

import base64
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydicom import charset
from pydicom.valuerep import TEXT_VR_DELIMS

from workers.dicom.dictionary import standard_vr, tag_of
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, TEXT_VRS, TRAILING_PADDING, Element, Span
from workers.dicom.transcode import swapped, vr_of, word_bytes
from workers.dicom.values import character_sets, number

MAX_INLINE_BYTES = 1024
"""A longer binary value is given by reference."""
PIXEL_TAGS = (PIXEL_DATA, tag_of("FloatPixelData"), tag_of("DoubleFloatPixelData"))

_CHARACTER_SET, _PIXEL_REPRESENTATION = tag_of("SpecificCharacterSet"), tag_of("PixelRepresentation")
_NUMBER_TYPES = {
    b"US": "u2", b"SS": "i2", b"UL": "u4", b"SL": "i4", b"UV": "u8", b"SV": "i8", b"FL": "f4", b"FD": "f8",
}  # fmt: skip
_ONE_VALUE = (b"LT", b"ST", b"UT", b"UR")
_IN_CHARACTER_SET = (b"LO", b"LT", b"PN", b"SH", b"ST", b"UC", b"UT")
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_INTEGER = re.compile(r"[+-]?\d{1,15}", re.ASCII)
_LARGEST_EXACT = 1 << 53
"""JavaScript rounds larger integers, so they are given as strings (F.2.3.1)."""

Attributes = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class BulkValue:
    element: Element
    vr: bytes

    @property
    def length(self) -> int:
        return self.element.value.length

    def read(self, source: Instance, start: int, stop: int) -> bytes:
        """Some of its bytes, in little endian."""
        width = word_bytes(self.vr) if self.element.order == ">" and self.element.vr != b"UN" else 1
        first, last = start - start % width, min(stop + -stop % width, self.length)
        if self.element.data is None:
            data = source.read(Span(self.element.value.offset + first, last - first))
        else:
            data = self.element.data[first:last]
        return (swapped(data, width) if width > 1 else data)[start - first : stop - first]


@dataclass(frozen=True)
class _Scope:
    """What an item takes over from the data sets around it."""

    path: str = ""
    encodings: tuple[str, ...] = (charset.default_encoding,)
    signed: bool = False


def attributes(
    source: Instance,
    elements: Iterable[Element],
    uri: Callable[[str], str],
    each_item: Callable[[Attributes], object] = lambda item: item,
) -> Attributes:
    """`uri` is given a bulk value's path: its tag, after the tag and number of each item that it is in.

    What `each_item` makes of a sequence's item stands in its place.
    """

    def convert(elements: Iterable[Element], outer: _Scope) -> Attributes:
        found: Attributes = {}
        for element, vr, scope in _resolved(source, elements, outer):
            attribute = found[f"{element.tag:08X}"] = {"vr": vr.decode()}
            if _is_bulk(element, vr):
                attribute["BulkDataURI"] = uri(scope.path)
            elif vr == b"SQ":
                if items := [each_item(convert(*each)) for each in _items(source, element, scope)]:
                    attribute["Value"] = items
            else:
                attribute.update(_value(source, element, vr, scope))
        return found

    return convert(elements, _Scope())


def text(source: Instance, elements: Iterable[Element], uri: Callable[[str], str]) -> str:
    """Return `attributes` as JSON. Each item is written as it is read, since objects take far more memory."""

    def written(found: Attributes) -> str:
        return f"{{{','.join(member(*each) for each in found.items())}}}"

    def member(tag: str, attribute: dict[str, Any]) -> str:
        if attribute["vr"] == "SQ" and "Value" in attribute:
            return f'"{tag}":{{"vr":"SQ","Value":[{",".join(attribute["Value"])}]}}'
        return f'"{tag}":{encoder.encode(attribute)}'

    encoder = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))
    return written(attributes(source, elements, uri, written))


def bulk_values(source: Instance, elements: Iterable[Element]) -> dict[str, BulkValue]:
    """Those that `attributes` gives by reference, by their paths."""

    def walk(elements: Iterable[Element], outer: _Scope) -> Iterator[tuple[str, BulkValue]]:
        for element, vr, scope in _resolved(source, elements, outer):
            if _is_bulk(element, vr):
                yield scope.path, BulkValue(element, vr)
            elif vr == b"SQ":
                for each in _items(source, element, scope):
                    yield from walk(*each)

    return dict(walk(elements, _Scope()))


def _resolved(
    source: Instance, elements: Iterable[Element], scope: _Scope
) -> Iterator[tuple[Element, bytes, _Scope]]:
    """In the order of their tags, without group lengths (F.2.2)."""
    listed = {each.tag: each for each in elements if each.tag & 0xFFFF and each.tag != TRAILING_PADDING}
    if _CHARACTER_SET in listed:
        scope = replace(scope, encodings=_encodings(_bytes(source, listed[_CHARACTER_SET], b"CS")))
    if _PIXEL_REPRESENTATION in listed:
        scope = replace(scope, signed=any(_bytes(source, listed[_PIXEL_REPRESENTATION], b"US")))
    for tag, element in sorted(listed.items()):
        yield element, _vr(element, scope), _Scope(f"{scope.path}{tag:08X}", scope.encodings, scope.signed)


def _items(source: Instance, sequence: Element, scope: _Scope) -> Iterator[tuple[list[Element], _Scope]]:
    items = sequence.items or () if "/" in scope.path else source.iter_items(sequence)
    for place, item in enumerate(items, 1):
        yield item, replace(scope, path=f"{scope.path}/{place}/")


def _vr(element: Element, scope: _Scope) -> bytes:
    """JSON has no limit on a value's length, so a standard attribute need never be UN."""
    if element.items is not None:
        return b"SQ"
    vr = element.vr or b"UN"
    if vr == b"UN" and (not element.vr or standard_vr(element.tag)):
        vr = vr_of(replace(element, vr=b"", value=Span(0, 0)), signed=scope.signed)
    misfit = vr == b"SQ" or (vr in (*_NUMBER_TYPES, b"AT") and element.value.length % _unit_bytes(vr))
    return b"UN" if misfit and element.value.length else vr


def _unit_bytes(vr: bytes) -> int:
    return 4 if vr == b"AT" else word_bytes(vr)


def _is_binary(vr: bytes) -> bool:
    return vr.startswith(b"O") or vr == b"UN"


def _is_bulk(element: Element, vr: bytes) -> bool:
    if element.tag in PIXEL_TAGS:
        return bool(element.value.length or element.fragments)
    return _is_binary(vr) and element.value.length > MAX_INLINE_BYTES


def _bytes(source: Instance, element: Element, vr: bytes) -> bytes:
    return BulkValue(element, vr).read(source, 0, element.value.length)


def _value(source: Instance, element: Element, vr: bytes, scope: _Scope) -> dict[str, Any]:
    data = _bytes(source, element, vr)
    if _is_binary(vr):
        return {"InlineBinary": base64.b64encode(data).decode()} if data else {}
    values: list[Any]
    if element.tag == _CHARACTER_SET:
        values = ["ISO_IR 192"]  # which the text now is
    elif vr in TEXT_VRS:
        values = _texts(data, vr, scope)
    elif vr == b"AT":
        values = [f"{group:04X}{number:04X}" for group, number in np.frombuffer(data, "<u2").reshape(-1, 2)]
    else:
        values = list(map(_number, np.frombuffer(data, f"<{_NUMBER_TYPES[vr]}").tolist()))
    return {"Value": values} if values not in ([], [None]) else {}


def _texts(data: bytes, vr: bytes, scope: _Scope) -> list[Any]:
    text = data.decode("latin-1")
    if vr in _IN_CHARACTER_SET:
        text = charset.decode_bytes(data, scope.encodings, TEXT_VR_DELIMS)
    if vr in _ONE_VALUE:
        return [text.rstrip("\0 ") or None]
    parts = [part.rstrip("\0 ") for part in text.split("\\")]
    convert = _CONVERTERS.get(vr, str)
    return [convert(part) if part else None for part in parts]


def _name(text: str) -> dict[str, str] | None:
    return {kind: name for kind, name in zip(_NAME_GROUPS, text.split("=", 2), strict=False) if name} or None


def _decimal(text: str) -> float | str:
    """What is no number stays the text that it is."""
    text = text.strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    return text if (read := number(text)) is None else read


def _number(value: float) -> float | str:
    if isinstance(value, int):
        return value if abs(value) <= _LARGEST_EXACT else str(value)
    if math.isnan(value):
        return "NaN"
    return value if math.isfinite(value) else "Infinity" if value > 0 else "-Infinity"


def _encodings(value: bytes) -> tuple[str, ...]:
    return tuple(charset.convert_encodings(character_sets(value)))


_CONVERTERS: dict[bytes, Callable[[str], Any]] = {b"PN": _name, b"DS": _decimal, b"IS": _decimal}
