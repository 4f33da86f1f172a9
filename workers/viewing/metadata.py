"""What a stored file holds: its attributes, its bulk data, and a structured report's text."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from html import escape

from workers.codecs import raw, syntaxes
from workers.dicom import json_model
from workers.dicom.dictionary import tag_of
from workers.dicom.json_model import BulkValue
from workers.dicom.pixel_data.fragments import Joined
from workers.dicom.reading import Holder, items, values
from workers.dicom.structure import PIXEL_DATA
from workers.viewing import frames
from workers.viewing.models import Description, File
from workers.viewing.stored_file import LOSSY_JPEG, MAX_PIXELS, StoredFile, opened

_VIDEO_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.77.1.{kind}.1" for kind in (1, 2, 4))
"""Endoscopic, microscopic and photographic."""
_MEDIA_TYPE = re.compile(r"[\w.+-]+/[\w.+-]+", re.ASCII)
_DOCUMENT, _PIXELS = f"{tag_of('EncapsulatedDocument'):08X}", f"{PIXEL_DATA:08X}"


def describe(source: File) -> Description:
    with opened(source) as file:
        instance, element = file.instance, file.pixel_element
        stated = instance.text("MIMETypeOfEncapsulatedDocument").lower()
        found = Description(
            no_frames_reason=file.no_frames_reason,
            pixel_path=f"{element.tag:08X}" if element else "",
            document_type=stated
            if "EncapsulatedDocument" in instance and _MEDIA_TYPE.fullmatch(stated)
            else "",
            is_report=instance.text("ValueType") == "CONTAINER" and "EncapsulatedDocument" not in instance,
        )
        if instance.syntax in syntaxes.VIDEO and element and element.fragments:
            kind = "video/mp4" if _read_stream(file, 4, 8) == b"ftyp" else "video/mpeg"
            is_video_class = instance.sop_class_uid in _VIDEO_CLASSES
            found = replace(
                found, video_syntax=instance.syntax, video_type=kind, is_video_class=is_video_class
            )
        return _with_frames(found, file)


def _with_frames(found: Description, file: StoredFile) -> Description:
    if floats := frames.float_frames(file):
        return replace(found, frames=floats.count, frame_bits=8 * floats.frame_bytes)
    if file.pixels is None:
        return found
    is_slow = file.pixels.layout.syntax not in syntaxes.NATIVE and file.coding not in LOSSY_JPEG
    count, named = len(file.pixels), int(file.instance.number("RepresentativeFrameNumber") or 1)
    return replace(
        found,
        frames=count,
        syntax=file.syntax,
        frame_bits=raw.stored_bits(file.format),
        group_starts=file.group_starts,
        is_slow_to_decode=is_slow and file.format.rows * file.format.columns <= MAX_PIXELS,
        representative_frame=named - 1 if 1 <= named <= count else 0,
    )


def attributes(source: File, bulk_root: str) -> bytes:
    """In DICOM JSON. A bulk value's URI is `bulk_root` and its path."""
    with opened(source) as file:
        text = json_model.text(file.instance, file.elements, lambda at: f"{bulk_root}/{at}")
        return text.encode(errors="replace")


def bulk_lengths(source: File) -> dict[str, int]:
    """By path. Encapsulated Pixel Data is listed only if it is a video, whose stream is then the value."""
    with opened(source) as file:
        lengths = {at: value.length for at, value in file.bulk_values.items()}
        if file.pixel_element and (items := file.pixel_element.fragments):
            lengths[_PIXELS] = sum(span.length for span in items[1:])
            if file.instance.syntax not in syntaxes.VIDEO:
                del lengths[_PIXELS]
        if document := _document(file):
            stated = int(file.instance.number("EncapsulatedDocumentLength") or 0)
            lengths[_DOCUMENT] = stated if stated == document.length - 1 else document.length  # less padding
        return lengths


def bulk(source: File, at: str, start: int, stop: int) -> bytes:
    """Part of a value that `bulk_lengths` lists."""
    with opened(source) as file:
        if at == _PIXELS and file.instance.syntax in syntaxes.VIDEO:
            return _read_stream(file, start, stop)
        value = (at == _DOCUMENT and _document(file)) or file.bulk_values[at]
        return value.read(file.instance, start, stop)


def _document(file: StoredFile) -> BulkValue | None:
    """Also one that is short enough to stand in the metadata."""
    element = file.instance.elements.get(int(_DOCUMENT, 16))
    return BulkValue(element, b"OB") if element else None


def _read_stream(file: StoredFile, start: int, stop: int) -> bytes:
    items = file.instance.elements[PIXEL_DATA].fragments or []
    with io.BufferedReader(Joined(file.instance, items[1:])) as stream:
        stream.seek(start)
        return stream.read(stop - start)


_PLAIN_VALUES = (
    *("TextValue", "DateTime", "Date", "Time", "PersonName", "UID", "GraphicType", "GraphicData"),
    *("TemporalRangeType", "ReferencedContentItemIdentifier"),
)
_STATUS = ("CompletionFlag", "VerificationFlag")


def report(source: File, media_type: str) -> bytes:
    """Return a structured report's content tree (PS3.3 C.17.3) as plain text or HTML."""
    with opened(source) as file:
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
