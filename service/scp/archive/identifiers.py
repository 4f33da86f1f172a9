"""A request's identifier, read as text, and the identifier of a C-FIND's response (PS3.4 C.4.1.1.3)."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydicom import charset
from pydicom.config import IGNORE
from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from service.scp.archive.access import LEVELS, OTHER_SPELLINGS, RefusedError, Status
from workers.catalog.index.keys import UNIQUE, Level
from workers.dicom import reading
from workers.dicom.dictionary import keyword_of, standard_vr, tag_of
from workers.dicom.values import BAD_VALUE

_UTF_8 = "ISO_IR 192"
_ONE_BYTE_SET = re.compile(r"ISO_IR (100|101|109|110|126|127|138|144|148)")
_NO_KEYS = ("SpecificCharacterSet", "QueryRetrieveLevel", "TimezoneOffsetFromUTC", "RetrieveAETitle")
"""Their values say how to read the request, or nothing."""
_ASCII_VRS = ("UI", "CS", "IS", "DS", "DA", "TM", "DT", "AE", "AS")
_MAX_KEYS = 1000
_LEVEL_OF = {keyword: level for level, keyword in UNIQUE.items()} | {"AccessionNumber": Level.STUDY}


@dataclass(frozen=True)
class Identifier:
    level: Level
    match: dict[str, str]
    """By keyword; within a sequence, `Sequence.Keyword`."""
    vrs: dict[int, str]
    """Of the standard attributes that it asks for, by tag."""
    character_set: str

    @classmethod
    def of(cls, data_set: Dataset, root: Level, *, is_retrieval: bool) -> "Identifier":
        """Read an identifier. A retrieval that names no level has that of its lowest key.

        Raises `RefusedError`, and whatever pydicom does.
        """
        if len(data_set) > _MAX_KEYS:
            raise RefusedError(
                Status.UNABLE_TO_PROCESS, f"the identifier has over {_MAX_KEYS} keys, the limit"
            )
        vrs = {int(tag): (standard_vr(tag) or "")[:2] for tag in list(data_set.keys()) if _is_key(tag)}
        character_set = "\\".join(reading.values(data_set, "SpecificCharacterSet"))
        match = dict(_texts(data_set, is_labelled=bool(character_set)))
        spelt = match.get("QueryRetrieveLevel", "").upper()
        level = LEVELS.get(OTHER_SPELLINGS.get(spelt, spelt))
        if is_retrieval and not spelt:
            level = max((_LEVEL_OF[key] for key in _named(match) if key in _LEVEL_OF), default=None)
        if level is None or (spelt and level < root):
            levels = ", ".join(name for name, each in LEVELS.items() if each >= root)
            raise RefusedError(Status.BAD_IDENTIFIER, f"Query/Retrieve Level must be {levels}")
        return cls(
            level, {key: text for key, text in match.items() if key not in _NO_KEYS}, vrs, character_set
        )

    @property
    def named(self) -> dict[str, str]:
        """The keys that have a value, and so do not match everything."""
        return _named(self.match)

    def response(self, values: Mapping[str, Any], others: Sequence[DataElement]) -> Dataset:
        """With all that was asked for, empty where it is not known."""
        answer = Dataset()
        for tag, vr in self.vrs.items():
            answer.add(DataElement(tag, vr, None))
        for element in (*others, *_elements(values)):
            answer.add(element)
        if not answer.get("TimezoneOffsetFromUTC"):  # it may not be sent empty (PS3.4 C.4.1.1.3.2)
            answer.pop("TimezoneOffsetFromUTC", None)
        answer.QueryRetrieveLevel = next(name for name, each in LEVELS.items() if each is self.level)
        text = "".join(str(e.value) for e in answer.iterall() if e.VR in CUSTOMIZABLE_CHARSET_VR)
        if not text.isascii() or "SpecificCharacterSet" in answer:
            answer.SpecificCharacterSet = self._character_set_for(text)
        return answer

    def _character_set_for(self, text: str) -> str:
        """The request's own where that will do, since an old workstation may know no other."""
        if _ONE_BYTE_SET.fullmatch(self.character_set):
            with suppress(UnicodeError):
                text.encode(charset.python_encoding[self.character_set])
                return self.character_set
        return _UTF_8


def _named(match: Mapping[str, str]) -> dict[str, str]:
    return {keyword: text for keyword, text in match.items() if text.strip("\\,* \0")}


def _is_key(tag: int) -> bool:
    return tag >> 16 not in (0x0000, 0x0002, 0xFFFE) and bool(tag & 0xFFFF) and bool(keyword_of(tag))


def _texts(data_set: Dataset, *, is_labelled: bool, prefix: str = "") -> Iterator[tuple[str, str]]:
    for tag in filter(_is_key, list(data_set.keys())):
        keyword = prefix + keyword_of(tag)
        if standard_vr(tag) != "SQ":
            yield keyword, _text(data_set, tag, is_labelled).strip("\0 ")
        elif not prefix:
            for item in reading.items(data_set, tag)[:1]:
                yield from _texts(item, is_labelled=is_labelled, prefix=f"{keyword}.")


def _text(data_set: Dataset, tag: int, is_labelled: bool) -> str:
    """A wildcard or a range is no valid value of its VR, so such text is not left to pydicom."""
    raw, vr = data_set.get_item(tag), standard_vr(tag)
    if isinstance(raw, RawDataElement) and raw.value:
        if len(raw.value) < raw.length:
            raise EOFError
        if vr in _ASCII_VRS:
            return raw.value.decode("latin-1")
        if vr in CUSTOMIZABLE_CHARSET_VR and not is_labelled:
            with suppress(UnicodeError):  # what was typed at a terminal
                return raw.value.decode()
    return "" if data_set[tag].is_empty else "\\".join(map(str, reading.values(data_set, tag)))


def _elements(values: Mapping[str, Any]) -> Iterator[DataElement]:
    for keyword, value in values.items():
        tag, vr = tag_of(keyword), standard_vr(tag_of(keyword)) or "UN"
        if vr == "SQ":
            value = [Dataset({each.tag: each for each in _elements(item)}) for item in value or ()]
        elif vr in _ASCII_VRS and not str(value).isascii():
            value = None
        try:
            yield DataElement(tag, vr, value, validation_mode=IGNORE)
        except BAD_VALUE:
            yield DataElement(tag, vr, None)
