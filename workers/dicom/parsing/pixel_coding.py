"""Pixel Data that is not stored as the transfer syntax says (PS3.5 8.2)."""

from dataclasses import replace
from typing import Protocol

from workers.codecs import syntaxes
from workers.dicom.encapsulation import Encapsulation
from workers.dicom.encodings import CODESTREAM_HEAD_BYTES, encoding_of, syntax_of_codestream
from workers.dicom.errors import CutShortError
from workers.dicom.parsing.headers import Headers
from workers.dicom.parsing.pixel_items import read_fragments
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import ITEM, PIXEL_DATA, Element, Span

_RLE_START = b"\x40\0\0\0"
"""The offset of an RLE frame's first segment (PS3.5 G.5)."""


class Parsed(Protocol):
    """What is asked of an instance while it is being opened."""

    syntax: str
    elements: dict[int, Element]

    @property
    def frame_count(self) -> int: ...
    @property
    def sop_class_uid(self) -> str: ...
    @property
    def sop_instance_uid(self) -> str: ...
    @property
    def has_preamble(self) -> bool: ...
    def __contains__(self, name: str | int) -> bool: ...
    def text(self, name: str | int) -> str: ...
    def number(self, name: str | int) -> float | None: ...
    def encapsulation(self) -> Encapsulation: ...


def settle(instance: Parsed, headers: Headers, findings: Findings, others: list[str]) -> str:
    """The transfer syntax that fits the pixel data. `others` are named by a second meta group."""
    syntax, element = instance.syntax, instance.elements.get(PIXEL_DATA)
    stated = encoding_of(syntax)
    if element is not None and stated is not None:
        if stated.native and element.fragments is not None:
            compressed = (other for other in others if not getattr(encoding_of(other), "native", False))
            syntax = next(compressed, None) or _by_codestream(headers, element.fragments) or syntax
        elif not stated.native and element.fragments is None:
            syntax = _of_defined_length(instance, headers, findings, element)
    if syntax != instance.syntax:
        findings.note(Repair.WRONG_SYNTAX)
    if getattr(encoding_of(syntax), "native", False):
        for tag, each in instance.elements.items():
            if each.holds_fragments and tag != PIXEL_DATA:
                findings.note(Repair.NESTED_FRAGMENTS, tag)
    return syntax


def native_bytes(instance: Parsed) -> int:
    """What the frames take uncompressed, by the Image Pixel module."""
    samples = 2 if instance.text("PhotometricInterpretation").endswith("_422") else None
    size = (instance.number(keyword) or 0 for keyword in ("Rows", "Columns", "BitsAllocated"))
    bits = instance.frame_count * int(samples or instance.number("SamplesPerPixel") or 1)
    for factor in size:
        bits *= int(factor)
    return -(-bits // 8)


def _by_codestream(headers: Headers, items: list[Span]) -> str | None:
    heads = (headers.peek(span.offset, min(span.length, CODESTREAM_HEAD_BYTES)) for span in items[1:2])
    return syntax_of_codestream(next(heads, b""))


def _of_defined_length(instance: Parsed, headers: Headers, findings: Findings, element: Element) -> str:
    """Under a compressed syntax such a value is fragments, a bare codestream, or uncompressed after all."""
    items, value = _items(headers, element), element.value
    head = headers.peek(value.offset, min(value.length, CODESTREAM_HEAD_BYTES))
    coded = (
        items or syntax_of_codestream(head) or (instance.syntax == syntaxes.RLE and head[4:8] == _RLE_START)
    )
    if not value.length or (not coded and value.length >= native_bytes(instance) > 0):
        return syntaxes.EXPLICIT_LITTLE
    element.fragments = items or [Span(value.offset, 0), value]
    element.holds_fragments, element.verbatim = True, False
    findings.note(Repair.DEFINED_PIXELS)
    return instance.syntax


def _items(headers: Headers, element: Element) -> list[Span] | None:
    if headers.item(element.value.offset, element.order)[0] != ITEM:
        return None
    trial = replace(element)
    try:
        read_fragments(headers, Findings(), trial)
    except CutShortError:
        return None
    ends = (trial.end, *(span.end for span in (trial.fragments or [])[-1:]))  # with the delimiter, or without
    return trial.fragments if element.end in ends else None
