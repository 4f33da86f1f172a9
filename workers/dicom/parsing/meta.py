"""The preamble and the file meta information (PS3.10 7.1)."""

from dataclasses import dataclass, field

from workers.codecs import syntaxes
from workers.dicom.errors import MalformedError, NotDicomError
from workers.dicom.parsing.headers import CHUNK_BYTES, Headers
from workers.dicom.parsing.walker import Walker
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import Element, Span
from workers.dicom.transcode import Transcoder

SOP_CLASS, SOP_INSTANCE, TRANSFER_SYNTAX = 0x00020002, 0x00020003, 0x00020010
IMPLEMENTATION, PRIVATE_CREATOR, PRIVATE_INFORMATION = 0x00020012, 0x00020100, 0x00020102
RECORD_CREATOR = syntaxes.ARCHIVE
"""Marks private information as the record of an original, which is true of this file alone."""
_GROUP_LENGTH, _VERSION_NAME = 0x00020000, 0x00020013
_MARKER_AT, _MARKER = 128, b"DICM"
LONGEST_TEXT_BYTES = 256


@dataclass
class Meta:
    end: int
    """Where the data set starts."""
    has_preamble: bool
    regular: bool = True
    """Whether it is one group, encoded as the standard says."""
    texts: dict[int, str] = field(default_factory=dict)
    syntaxes: list[str] = field(default_factory=list)
    """Each transfer syntax that is named. After a C-STORE, the first is the one that was negotiated."""
    carried: dict[int, bytes] = field(default_factory=dict)
    """AE titles and private information, encoded. The rest of the group describes the writer."""
    original_record: Span | None = None


def read_meta(headers: Headers, findings: Findings) -> Meta:
    start = _find_start(headers)
    meta = Meta(start, has_preamble=start > _MARKER_AT)
    try:
        elements = _read_group(headers, findings, meta)
    except MalformedError as error:
        raise MalformedError(f"the file meta information is damaged: {error}") from error
    if meta.texts.get(PRIVATE_CREATOR) == RECORD_CREATOR and PRIVATE_INFORMATION in elements:
        meta.original_record = elements.pop(PRIVATE_INFORMATION).value
        del elements[PRIVATE_CREATOR]
    later = [element for tag, element in sorted(elements.items()) if tag > _VERSION_NAME]
    carried = [element for element in later if element.value.length <= CHUNK_BYTES and element.items is None]
    if len(carried) < len(later):
        findings.note(Repair.LARGE_META)
    encode = Transcoder(headers.chunks).encode
    meta.carried = {element.tag: b"".join(encode(element, signed=False)) for element in carried}
    if (length := elements.get(_GROUP_LENGTH)) is not None:
        meta.regular &= (
            int.from_bytes(headers.peek(length.value.offset, 4), "little") == meta.end - length.end
        )
    return meta


def _find_start(headers: Headers) -> int:
    head = headers.peek(0, _MARKER_AT + len(_MARKER))
    if head[_MARKER_AT:] == _MARKER:
        return len(head)
    if head.startswith(_MARKER):
        return len(_MARKER)
    # With no preamble, a file starts with one of the first, short elements of group 2 or 8, or a command.
    little = head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == head[7:8] == b"\0"
    if len(head) >= 16 and (little or head.startswith((b"\0\x08\0", b"\0\0\0\0\4\0\0\0"))):
        return 0
    raise NotDicomError("the file is not DICOM: " + ("it has no DICM marker" if head else "it is empty"))


def _read_group(headers: Headers, findings: Findings, meta: Meta) -> dict[int, Element]:
    """A sender that puts a file on the wire as it lies on its disk adds a second group, even a preamble."""
    walker = Walker(headers, Findings())
    elements: dict[int, Element] = {}
    while True:
        if headers.peek(meta.end, 2) != b"\2\0":
            if headers.peek(meta.end + _MARKER_AT, 6) != _MARKER + b"\2\0":
                return elements
            meta.end += _MARKER_AT + len(_MARKER)
        header = walker.header(meta.end, "<", headers.looks_explicit(meta.end), expected=True)
        element = walker.element(meta.end, header, "<")
        meta.end = element.end
        meta.regular &= element.verbatim and element.tag not in elements
        if elements.setdefault(element.tag, element) is not element:
            findings.note(Repair.SECOND_META)
        if element.value.length <= LONGEST_TEXT_BYTES:
            text = headers.read(element.value).decode("latin-1").strip("\0 ")
            meta.texts.setdefault(element.tag, text)
            if element.tag == TRANSFER_SYNTAX and text and text not in meta.syntaxes:
                meta.syntaxes[1:] = [text]
