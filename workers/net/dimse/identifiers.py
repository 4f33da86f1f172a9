"""The identifier of a C-FIND, C-MOVE or C-GET (PS3.4 C.4.1.1.3), from text and back."""

import struct
from collections.abc import Iterable
from io import BytesIO

from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.filereader import read_dataset
from pydicom.multival import MultiValue

from workers.codecs.syntaxes import IMPLICIT_LITTLE
from workers.net.retrieval.source import Keys, Level

_PLAIN_VRS = ("UI", "CS", "IS", "DA", "TM")
"""No character set bears on them."""


def encode(level: Level, keys: Keys, syntax: str) -> BytesIO:
    """Values are not validated, since wildcards and ranges break the rules of their VRs."""
    texts = {**keys, "QueryRetrieveLevel": level.value}
    if not all(text.isascii() for text in texts.values()):
        texts["SpecificCharacterSet"] = "ISO_IR 192"
    parts = []
    for tag, text in sorted((tag_for_keyword(keyword) or 0, text) for keyword, text in texts.items()):
        vr, value = dictionary_VR(tag), text.encode()
        value += (b"\0" if vr == "UI" else b" ") * (len(value) % 2)
        parts.append(struct.pack("<HH", tag >> 16, tag & 0xFFFF))
        if syntax == IMPLICIT_LITTLE:
            parts += [struct.pack("<L", len(value)), value]
        else:
            parts += [struct.pack("<2sH", vr.encode(), len(value)), value]
    return BytesIO(b"".join(parts))


def decode(identifier: bytes, keywords: Iterable[str], syntax: str) -> dict[str, str]:
    """Those of `keywords` that it has. One that cannot be read is left out, with all that follow it."""
    found: dict[str, str] = {}
    try:
        data_set = read_dataset(BytesIO(identifier), syntax == IMPLICIT_LITTLE, is_little_endian=True)
        for keyword in keywords:
            if (tag := tag_for_keyword(keyword) or 0) in data_set:
                is_plain = dictionary_VR(tag) in _PLAIN_VRS
                found[keyword] = _text((data_set.get_item(tag) if is_plain else data_set[tag]).value)
    except Exception:  # noqa: BLE001 - pydicom raises errors of many kinds on a malformed data set
        return found
    return found


def _text(value: object) -> str:
    if isinstance(value, MultiValue):
        return "\\".join(map(_text, value))
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value or "")).strip("\0 ")
