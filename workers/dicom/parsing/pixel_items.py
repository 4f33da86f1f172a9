"""The items of encapsulated Pixel Data (PS3.5 A.4)."""

from workers.dicom import limits
from workers.dicom.encodings import CODESTREAM_STARTS
from workers.dicom.errors import CutShortError, LimitError
from workers.dicom.parsing.headers import Headers
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import ITEM, SEQUENCE_END, UNDEFINED, Element, Span


def read_fragments(headers: Headers, findings: Findings, element: Element) -> int:
    """Give the element its fragments and its true length, and say how many items it has.

    Where no delimiter closes them, the element ends with the last, and `wholeness` judges whether
    they are all there.
    """
    at = element.value.offset
    fragments: list[Span] = []
    while (header := headers.item(at, element.order))[0] == ITEM and header[1] != UNDEFINED:
        span = _fragment(headers, findings, Span(at + 8, header[1]), element.order)
        if len(fragments) > limits.MAX_FRAGMENTS:
            raise LimitError(f"the pixel data has more than {limits.MAX_FRAGMENTS:,} fragments, the limit")
        fragments.append(span)
        at = span.end
    if header[0] == SEQUENCE_END:
        at += 8
        if header[1]:
            findings.note(Repair.DELIMITER_LENGTH, element.tag)
    else:
        findings.note(Repair.UNCLOSED_PIXELS)
    if not fragments or (
        fragments[0].length and headers.peek(fragments[0].offset, 8).startswith(CODESTREAM_STARTS)
    ):
        findings.note(Repair.NO_OFFSET_TABLE)
        fragments.insert(0, Span(element.value.offset, 0))
    element.fragments, element.holds_fragments = fragments, True
    element.value = Span(element.value.offset, at - element.value.offset)
    return len(fragments)


def _fragment(headers: Headers, findings: Findings, stated: Span, order: str) -> Span:
    if stated.end > headers.size:
        missing = stated.end - headers.size
        raise CutShortError(f"the file is cut short: its pixel data lacks {missing:,} bytes or more")
    span = stated
    if headers.item(stated.end, order)[0] not in (ITEM, SEQUENCE_END):
        # Some writers pad without counting it, and some count a pad byte that they do not write.
        near = (Span(stated.offset, stated.length + off) for off in (1, -1) if stated.length)
        span = next((s for s in near if headers.item(s.end, order)[0] in (ITEM, SEQUENCE_END)), stated)
    if span != stated:
        findings.note(Repair.UNCOUNTED_PADDING)
    if span.length % 2:
        findings.note(Repair.ODD_FRAGMENT)
    return span
