"""What a stored file holds, its attributes, and its bulk data."""

import io
import json
import re
from dataclasses import replace
from pathlib import Path

from workers.codecs import raw, syntaxes
from workers.dicom import json_model
from workers.dicom.dictionary import tag_of
from workers.dicom.json_model import BulkValue
from workers.dicom.pixel_data.fragments import Joined
from workers.dicom.structure import PIXEL_DATA
from workers.viewing.wado import frames
from workers.viewing.wado.models import Description
from workers.viewing.wado.stored_file import StoredFile, opened

_VIDEO_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.77.1.{kind}.1" for kind in (1, 2, 4))
"""Endoscopic, microscopic and photographic."""
_MEDIA_TYPE = re.compile(r"[\w.+-]+/[\w.+-]+", re.ASCII)
_DOCUMENT, _PIXELS = f"{tag_of('EncapsulatedDocument'):08X}", f"{PIXEL_DATA:08X}"


def describe(path: Path) -> Description:
    with opened(path) as file:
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
    count, named = len(file.pixels), int(file.instance.number("RepresentativeFrameNumber") or 1)
    return replace(
        found,
        frames=count,
        syntax=file.syntax,
        frame_bits=raw.stored_bits(file.format),
        group_starts=file.group_starts,
        representative_frame=named - 1 if 1 <= named <= count else 0,
    )


def attributes(path: Path, bulk_root: str) -> bytes:
    """In DICOM JSON. A bulk value's URI is `bulk_root` and its path."""
    with opened(path) as file:
        found = json_model.attributes(file.instance, file.elements, lambda at: f"{bulk_root}/{at}")
        return json.dumps(found, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")


def bulk_lengths(path: Path) -> dict[str, int]:
    """By path. Encapsulated Pixel Data is listed only if it is a video, whose stream is then the value."""
    with opened(path) as file:
        lengths = {at: value.length for at, value in file.bulk_values.items()}
        if file.pixel_element and (items := file.pixel_element.fragments):
            lengths[_PIXELS] = sum(span.length for span in items[1:])
            if file.instance.syntax not in syntaxes.VIDEO:
                del lengths[_PIXELS]
        if document := _document(file):
            stated = int(file.instance.number("EncapsulatedDocumentLength") or 0)
            lengths[_DOCUMENT] = stated if stated == document.length - 1 else document.length  # less padding
        return lengths


def bulk(path: Path, at: str, start: int, stop: int) -> bytes:
    """Part of a value that `bulk_lengths` lists."""
    with opened(path) as file:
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
