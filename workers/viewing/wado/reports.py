"""A structured report's content tree (PS3.3 C.17.3) as plain text or HTML."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

from workers.dicom.reading import Holder, items, values
from workers.viewing.wado.stored_file import opened

_PLAIN_VALUES = (
    *("TextValue", "DateTime", "Date", "Time", "PersonName", "UID", "GraphicType", "GraphicData"),
    *("TemporalRangeType", "ReferencedContentItemIdentifier"),
)
_STATUS = ("CompletionFlag", "VerificationFlag")


def text(path: Path, media_type: str) -> bytes:
    with opened(path) as file:
        root = file.instance
        title, status = _line(root), _joined(root, *_STATUS)
        if media_type == "text/plain":
            return "\n".join([title, status, *_indented(root, ""), ""]).encode(errors="replace")
        head = f'<!DOCTYPE html><meta charset="utf-8"><title>{escape(title)}</title>'
        return f"{head}<h1>{escape(title)}</h1><p>{escape(status)}</p>{_list(root)}".encode(errors="replace")


def _indented(parent: Holder, indent: str) -> Iterator[str]:
    for item in items(parent, "ContentSequence"):
        yield indent + _line(item)
        yield from _indented(item, indent + "  ")


def _list(parent: Holder) -> str:
    entries = [f"<li>{escape(_line(item))}{_list(item)}</li>" for item in items(parent, "ContentSequence")]
    return f"<ul>{''.join(entries)}</ul>" if entries else ""


def _line(item: Holder) -> str:
    parts = [_joined(item, *_PLAIN_VALUES), _meaning(item, "ConceptCodeSequence")]
    for measured in items(item, "MeasuredValueSequence"):
        units = items(measured, "MeasurementUnitsCodeSequence")
        codes = [_joined(unit, "CodeValue") for unit in units]
        parts += [
            _joined(measured, "NumericValue"),
            *(code for code in codes if code != "1"),
        ]  # UCUM's no unit
    parts.append(_meaning(item, "NumericValueQualifierCodeSequence"))
    parts += [_joined(each, "ReferencedSOPInstanceUID") for each in items(item, "ReferencedSOPSequence")]
    return ": ".join(filter(None, [_meaning(item, "ConceptNameCodeSequence"), " ".join(filter(None, parts))]))


def _meaning(item: Holder, keyword: str) -> str:
    return " ".join(_joined(code, "CodeMeaning") for code in items(item, keyword))


def _joined(item: Holder, *keywords: str) -> str:
    return " ".join(str(value) for keyword in keywords for value in values(item, keyword))
