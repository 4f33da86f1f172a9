"""Part 10 files from the metadata and bulk data of a STOW-RS request (PS3.18 10.5.1.4 and annex F).

A BulkDataURI only ever names a part of the same request. Nothing is fetched.
"""

import base64
import json
import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from xml.etree.ElementTree import ParseError

from pydicom.valuerep import format_number_as_ds
from python_multipart.multipart import parse_options_header

from service.api.bodies import File
from service.api.dicomweb import native_model
from service.api.dicomweb.native_model import JSON, NAME_GROUPS, XML, Attributes
from service.api.dicomweb.parts import CHUNK_BYTES, gathered
from service.api.dicomweb.wado.bulk_types import FRAME_TYPES
from service.api.problems import ProblemError
from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.codecs.inspection import jpeg_markers
from workers.dicom import encodings
from workers.dicom.dictionary import standard_vr, tag_of
from workers.dicom.errors import LimitError, MalformedError
from workers.dicom.output import writing
from workers.dicom.structure import LONG_VRS, TEXT_VRS, VRS
from workers.dicom.transcode import header
from workers.storage.disk import Spool

METADATA_TYPES = {JSON: JSON, "application/json": JSON, XML: XML}
_MAX_METADATA_BYTES = 64 << 20
_NUMBERS = {b"US": "H", b"SS": "h", b"UL": "L", b"SL": "l", b"UV": "Q", b"SV": "q", b"FL": "f", b"FD": "d"}
_UNDEFINED, _ITEM, _ITEM_END, _SEQUENCE_END = 0xFFFFFFFF, 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
_PIXEL_DATA, _CHARACTER_SET, _SYNTAX = "7FE00010", "00080005", "00020010"
_MALFORMED = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    struct.error,
)


def first_text(attributes: Attributes, tag: str) -> str:
    """Return an attribute's first value, or nothing if it has none or is malformed."""
    try:
        return str(attributes[tag]["Value"][0] or "")
    except _MALFORMED:
        return ""


class Submission:
    """The parts of one request. `instances` has the attributes of each instance, in DICOM JSON."""

    def __init__(self, files: Sequence[File], root_type: str) -> None:
        """Raises `ProblemError` or `LimitError` if the metadata cannot be read."""
        self.instances: list[Attributes] = []
        self._bulk: dict[str, list[File]] = defaultdict(list)
        room = _MAX_METADATA_BYTES
        for number, file in enumerate(files):
            if kind := METADATA_TYPES.get(_media_type(file)[0] or ("" if number else root_type)):
                if (room := room - file.spool.size) < 0:
                    raise LimitError(f"the metadata is larger than {_MAX_METADATA_BYTES >> 20} MB, the limit")
                self.instances += _read(file, kind)
            else:
                self._bulk[file.headers.get(b"content-location", b"").decode("latin-1")].append(file)

    def write(self, attributes: Attributes, spool: Spool) -> None:
        """Write one instance as a file. Raises `DicomError`, and what the spool does."""
        try:
            pixels = attributes.get(_PIXEL_DATA, {})
            parts = self._parts(_PIXEL_DATA, pixels) if "BulkDataURI" in pixels else []
            syntax = _syntax(parts[0], first_text(attributes, _SYNTAX)) if parts else syntaxes.EXPLICIT_LITTLE
            if syntax in (syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED):
                attributes = _with_jpeg_labels(attributes, parts)
            elif pixels.get("InlineBinary") and first_text(attributes, _SYNTAX) not in ("", *syntaxes.NATIVE):
                raise MalformedError("compressed Pixel Data must be bulk data, not InlineBinary")
            if not json.dumps(attributes, ensure_ascii=False).isascii():
                attributes = {**attributes, _CHARACTER_SET: {"vr": "CS", "Value": ["ISO_IR 192"]}}
            uids = first_text(attributes, "00080016"), first_text(attributes, "00080018")
            spool.write(writing.file_header(*uids, syntax))
            frames = parts if syntax != syntaxes.EXPLICIT_LITTLE else []
            for chunk in gathered(self._data_set(attributes, frames)):
                spool.write(chunk)
        except (*_MALFORMED, CodecError) as error:  # their messages may quote a value
            raise MalformedError(
                f"its metadata or bulk data is malformed ({type(error).__name__})"
            ) from error

    def _parts(self, tag: str, attribute: Attributes) -> list[File]:
        if not (attribute["BulkDataURI"] and (parts := self._bulk.get(attribute["BulkDataURI"]))):
            raise MalformedError(f"no part has the BulkDataURI of {tag} as its Content-Location")
        return parts

    def _data_set(self, attributes: Attributes, frames: Sequence[File] = ()) -> Iterator[bytes]:
        """Encode in explicit VR little endian, without file meta information and group lengths."""
        for name, attribute in sorted(attributes.items()):
            if not re.fullmatch("[0-9A-F]{8}", name):
                raise MalformedError("its metadata has a key that is not a tag")
            if (tag := int(name, 16)) >> 16 <= 2 or not tag & 0xFFFF:
                continue
            vr = (attribute.get("vr") or standard_vr(tag) or "UN")[:2].encode()
            if vr not in VRS:
                raise MalformedError(f"the VR of {name} is unknown")
            if name == _PIXEL_DATA and frames:
                yield from _encapsulated(tag, frames)
            elif "BulkDataURI" in attribute:
                parts = self._parts(name, attribute)
                yield from _element(tag, vr, sum(each.spool.size for each in parts), _content(parts))
            elif vr == b"SQ":
                yield from self._sequence(tag, attribute.get("Value") or [])
            else:
                value = _value(vr, attribute)
                yield from _element(tag, vr, len(value), iter([value]))

    def _sequence(self, tag: int, items: Sequence[Attributes]) -> Iterator[bytes]:
        yield header(tag, b"SQ", _UNDEFINED)
        for item in items:
            yield header(_ITEM, b"", _UNDEFINED)
            yield from self._data_set({key: each for key, each in item.items() if key != _CHARACTER_SET})
            yield header(_ITEM_END, b"", 0)
        yield header(_SEQUENCE_END, b"", 0)


def _media_type(file: File) -> tuple[str, str]:
    """Return a part's media type, and its transfer syntax if it names one."""
    kind, parameters = parse_options_header(file.headers.get(b"content-type"))
    return kind.decode("latin-1").lower(), parameters.get(b"transfer-syntax", b"").decode("latin-1")


def _read(file: File, kind: str) -> list[Attributes]:
    """Numbers stay text, so that a decimal string keeps its digits."""
    content = file.spool.path.read_bytes()
    try:
        if kind == XML:
            return [native_model.attributes_of(content)]
        found = json.loads(content, parse_float=str, object_hook=_with_upper_tags)
        return [dict(each.items()) for each in (found if isinstance(found, list) else [found])]
    except (*_MALFORMED, ParseError) as error:
        raise ProblemError(400, f"the metadata in {file.name[:64]} is not valid {kind}") from error


def _with_upper_tags(members: dict[str, Any]) -> dict[str, Any]:
    return {
        key.upper() if len(key) == 8 and key != "Phonetic" else key: each for key, each in members.items()
    }


def _head(file: File) -> bytes:
    with file.spool.path.open("rb") as opened:
        return opened.read(8 * encodings.CODESTREAM_HEAD_BYTES)


def _syntax(pixels: File, in_metadata: str) -> str:
    """Return the syntax that a part names, or else the metadata, the codestream or the media type."""
    kind, named = _media_type(pixels)
    if kind in ("", "application/octet-stream") and named in ("", syntaxes.EXPLICIT_LITTLE):
        if (
            named
            or in_metadata in ("", *syntaxes.NATIVE)
            or not encodings.syntax_of_codestream(_head(pixels))
        ):
            return syntaxes.EXPLICIT_LITTLE
        return in_metadata
    possible = syntaxes.VIDEO if kind.startswith("video/") else FRAME_TYPES.get(kind.replace("/x-", "/"), ())
    candidates = (in_metadata, encodings.syntax_of_codestream(_head(pixels)), syntaxes.RLE)
    syntax = named or next((each for each in candidates if each in possible), None)
    if not syntax or syntax in syntaxes.NATIVE or not possible:
        raise MalformedError("its pixel data's media type or transfer-syntax is not taken")
    return syntax


def _with_jpeg_labels(attributes: Attributes, frames: Sequence[File]) -> Attributes:
    """Add what a camera's client leaves to the server: the attributes that describe a lossy JPEG."""
    found = jpeg_markers.read_header(_head(frames[0]))
    is_colour = found.samples > 1
    colour = "RGB" if found.holds_ybr is False else "YBR_FULL_422"
    labels: dict[str, object] = {
        "Rows": found.rows,
        "Columns": found.columns,
        "SamplesPerPixel": found.samples,
        "PhotometricInterpretation": colour if is_colour else "MONOCHROME2",
        "BitsAllocated": 8 if found.precision <= 8 else 16,
        "BitsStored": found.precision,
        "HighBit": found.precision - 1,
        "PixelRepresentation": 0,
        "LossyImageCompression": "01",
    }
    labels |= {"PlanarConfiguration": 0} if is_colour else {}
    labels |= {"NumberOfFrames": len(frames)} if len(frames) > 1 else {}
    added = {f"{tag_of(keyword):08X}": {"Value": [value]} for keyword, value in labels.items()}
    return {**attributes, **{tag: each for tag, each in added.items() if not first_text(attributes, tag)}}


def _content(files: Sequence[File]) -> Iterator[bytes]:
    for file in files:
        with file.spool.path.open("rb") as opened:
            yield from iter(partial(opened.read, CHUNK_BYTES), b"")


def _element(tag: int, vr: bytes, length: int, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A value that is too long for its VR's length field is written as UN (PS3.5 6.2.2)."""
    padding = (b" " if vr in TEXT_VRS and vr != b"UI" else b"\0") * (length % 2)
    length += len(padding)
    yield header(tag, vr if not vr or vr in LONG_VRS or length <= 0xFFFF else b"UN", length)
    yield from chunks
    yield padding


def _encapsulated(tag: int, frames: Sequence[File]) -> Iterator[bytes]:
    yield header(tag, b"OB", _UNDEFINED) + header(_ITEM, b"", 0)
    for frame in frames:
        yield from _element(_ITEM, b"", frame.spool.size, _content([frame]))
    yield header(_SEQUENCE_END, b"", 0)


def _value(vr: bytes, attribute: Mapping[str, Any]) -> bytes:
    if inline := attribute.get("InlineBinary"):
        return base64.b64decode("".join("".join(inline).split()), validate=True)
    values = attribute.get("Value") or []
    if not isinstance(values, list) or (values and vr not in (*TEXT_VRS, *_NUMBERS, b"AT")):
        raise TypeError
    if vr in _NUMBERS:
        number = float if vr.startswith(b"F") else int
        return struct.pack(f"<{len(values)}{_NUMBERS[vr]}", *map(number, values))
    if vr == b"AT":
        return b"".join(struct.pack("<HH", *divmod(int(each, 16), 0x10000)) for each in values)
    return "\\".join(_text(vr, each) for each in values).encode()


def _text(vr: bytes, value: object) -> str:
    if vr == b"PN" and isinstance(value, dict):
        return "=".join(value.get(group) or "" for group in NAME_GROUPS).rstrip("=")
    if not isinstance(value, str | int | None):
        raise TypeError
    text = "" if value is None else str(value)
    return format_number_as_ds(float(text)) if vr == b"DS" and len(text.strip()) > 16 else text
