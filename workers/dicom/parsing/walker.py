"""One element, with all that is nested in it (PS3.5 7.5 and A.4).

pydicom reads a cut file without complaint and holds values in memory. This walk proves that an element is
whole while reading only headers, and lets values be copied later, byte for byte.
"""

from collections.abc import Iterator
from dataclasses import replace

from workers.dicom import limits
from workers.dicom.dictionary import SEQUENCES
from workers.dicom.errors import CutShortError, LimitError, MalformedError
from workers.dicom.parsing.counting import Counter
from workers.dicom.parsing.headers import Header, Headers
from workers.dicom.parsing.pixel_items import read_fragments
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import (
    ITEM,
    ITEM_END,
    ITEM_TAGS,
    LONG_VRS,
    PIXEL_DATA,
    SEQUENCE_END,
    TEXT_VRS,
    UNDEFINED,
    VRS,
    Element,
    Span,
    is_private,
    tag_name,
)
from workers.dicom.transcode import vr_of

_COUNT_AHEAD_EVERY = 10_000
"""Few instances have this many elements. For one that has, the rest are counted before they are walked."""
_COMPARED_TEXT_BYTES = 1 << 16
_LONGEST_NUMBER_BYTES = 8


class Walker:
    """Raises `CutShortError`, `MalformedError` or `LimitError`; what it can read past goes to `findings`."""

    def __init__(
        self, headers: Headers, findings: Findings, *, keep_items: bool = False, is_new: bool = False
    ) -> None:
        self.headers = headers
        self.findings = findings
        self._note = findings.note
        self.keep_items = keep_items
        self._count, self._most = 0, limits.most_elements(headers.size, is_new=is_new)
        self._next_check = min(_COUNT_AHEAD_EVERY, self._most + 1)
        self._counter = Counter(headers)

    def header(self, at: int, order: str, explicit: bool, expected: bool) -> Header:
        self.tally(at, order)
        return self.headers.element(at, order, explicit, expected)

    def element(
        self, at: int, header: Header, order: str, depth: int = 0, limit: int | None = None
    ) -> Element:
        """`limit` is where the nearest item or sequence of a defined length around it ends."""
        tag, vr, offset, length = header
        element = Element(tag, vr, order, at, Span(offset, length), length)
        before = self.findings.count
        if tag >> 16 == 0xFFFE:
            raise MalformedError(f"{tag_name(tag)} is no element, no item and no delimiter")
        if vr and vr not in VRS:
            element.vr = b""
            self._note(Repair.UNKNOWN_VR, tag)
        elif offset - at == 8 and vr in LONG_VRS:
            self._note(Repair.SHORT_LENGTH, tag)
        if length != UNDEFINED and offset + length > self.headers.size:
            missing = offset + length - self.headers.size
            raise CutShortError(f"the file is cut short: element {tag_name(tag)} lacks {missing:,} bytes")
        if not tag & 0xFFFF and length > _LONGEST_NUMBER_BYTES:
            self._note(Repair.LONG_GROUP_LENGTH, tag)
        self._read_value(element, depth, limit)
        sound = self.findings.count == before and not element.holds_fragments
        element.verbatim = sound and bool(vr) and order == "<"
        return element

    def again(self, element: Element, depth: int = 1) -> Element:
        """A sequence, read as it was the first time."""
        fresh = replace(element, value=Span(element.value.offset, element.stated_length))
        SequenceReader(self, fresh, depth, None).read()
        return fresh

    def items_again(self, element: Element) -> Iterator[list[Element]]:
        """Yield the items of a top-level sequence, as `again` gives them, one at a time."""
        fresh = replace(element, value=Span(element.value.offset, element.stated_length))
        return SequenceReader(self, fresh, 1, None).items()

    def add(self, found: dict[int, Element], element: Element) -> None:
        """Of two elements with one tag the first counts, as in DCMTK, unless it is empty."""
        tag = element.tag
        earlier = found.get(tag)
        if earlier is None:
            if found and tag < next(reversed(found)):
                self._note(Repair.ORDER, tag)
            found[tag] = element
            return
        if not earlier.value.length:
            found[tag] = element
        harmless = not (earlier.value.length and element.value.length and tag & 0xFFFF)
        self._note(Repair.REPEATED if harmless or self._equal(earlier, element) else Repair.CONTRADICTED, tag)

    def skip_stray(self, header: Header, order: str) -> int:
        """Step over an item tag, a delimiter or zeros among the elements."""
        tag, _, offset, length = header
        if tag != ITEM or length == 0:
            self._note(Repair.STRAY_TAG if tag else Repair.ZEROS)
        elif length == UNDEFINED or self.headers.starts_element(offset, order):
            self._note(Repair.STRAY_ITEM)
        elif self.headers.is_boundary(offset + length, order):
            blank = not any(map(any, self.headers.chunks(Span(offset, length))))
            self._note(Repair.STRAY_TAG if blank else Repair.STRAY_BYTES)
            return offset + length
        else:
            raise MalformedError("an item stands outside any sequence")
        return offset

    def tally(self, at: int, order: str, count: int = 1) -> None:
        """Count headers, of which the last stands at `at` or just before."""
        self._count += count
        if self._count < self._next_check:
            return
        left = self._most - self._count
        self._next_check = min(self._count + _COUNT_AHEAD_EVERY, self._most + 1)
        if left < 0 or self._counter.exceeds(at, order, left + 1):
            raise LimitError(f"the file has more than {self._most:,} elements, the limit for its size")

    def _read_value(self, element: Element, depth: int, limit: int | None) -> None:
        tag, vr, length = element.tag, element.vr, element.stated_length
        element.holds_pixels = tag == PIXEL_DATA
        if length == UNDEFINED and tag == PIXEL_DATA:
            self._count += read_fragments(self.headers, self.findings, element)
        elif length == UNDEFINED or vr == b"SQ" or (vr in (b"", b"UN") and tag in SEQUENCES):
            self._read_sequence(element, depth + 1, limit)
        elif length % 2:
            self._read_odd(element, limit)

    def _read_odd(self, element: Element, limit: int | None) -> None:
        end, order = element.end, element.order
        padded = end != limit and self.headers.peek(end, 1) in (b"\0", b" ")
        if padded and not self.headers.is_boundary(end, order) and self.headers.is_boundary(end + 1, order):
            element.value = Span(element.value.offset, element.value.length + 1)
            self._note(Repair.UNCOUNTED_PADDING, element.tag)
        else:
            self._note(Repair.ODD_VALUE, element.tag)

    def _read_sequence(self, element: Element, depth: int, limit: int | None) -> None:
        """A value that holds no items stays as bytes, if no receiver will look for items in it."""
        mark = self.findings.mark()
        try:
            SequenceReader(self, element, depth, limit).read()
        except (MalformedError, CutShortError) as error:
            if not (is_private(element.tag) or element.vr in (b"UN", b"OB", b"OW")):
                raise
            if element.stated_length == UNDEFINED:
                element.value = self._raw_items(element, error)
            self.findings.undo(mark)
            element.items, element.holds_pixels, element.holds_fragments = None, False, False
            if element.vr != b"UN" or element.stated_length == UNDEFINED or element.value.length % 2:
                self._note(Repair.OPAQUE_VALUE, element.tag)
            element.vr = element.vr if element.vr in (b"OB", b"OW") else b"UN"
        else:
            if element.vr not in (b"", b"SQ", b"UN"):
                self._note(Repair.MIXED_VR, element.tag)

    def _raw_items(self, element: Element, error: Exception) -> Span:
        """A value of undefined length whose items hold bytes, as fragments do."""
        at = element.value.offset
        while True:
            self.tally(at, element.order)
            tag, length = self.headers.item(at, element.order)
            if tag == SEQUENCE_END:
                return Span(element.value.offset, at + 8 - element.value.offset)
            if tag != ITEM or length == UNDEFINED:
                raise error
            at += 8 + length

    def _equal(self, first: Element, second: Element) -> bool:
        if max(first.value.length, second.value.length) > _COMPARED_TEXT_BYTES:
            pairs = zip(self.headers.chunks(first.value), self.headers.chunks(second.value), strict=False)
            return first.value.length == second.value.length and all(a == b for a, b in pairs)
        padding = b"\0 " if vr_of(first, signed=False) in TEXT_VRS else b""
        return self.headers.read(first.value).rstrip(padding) == self.headers.read(second.value).rstrip(
            padding
        )


class SequenceReader:
    """`limit` is where the nearest item or sequence of a defined length around this one ends."""

    def __init__(self, walker: "Walker", sequence: Element, depth: int, limit: int | None) -> None:
        if depth > limits.MAX_NESTING:
            raise LimitError(f"sequences are nested more than {limits.MAX_NESTING} deep, the limit")
        self._walker, self._headers, self._sequence, self._depth = walker, walker.headers, sequence, depth
        self._order = "<" if sequence.vr == b"UN" else sequence.order  # PS3.5 6.2.2
        self._at = sequence.value.offset
        self._end = None if sequence.stated_length == UNDEFINED else sequence.end
        self._limit = self._end or limit

    def read(self) -> None:
        """Give the sequence its true length, and its items if the walker keeps them."""
        sequence = self._sequence
        sequence.items = []
        while self._finds_item():
            item = self._read_item()
            if self._walker.keep_items:
                sequence.items.append([item[tag] for tag in sorted(item)])
        if self._end not in (None, self._at):
            self._note(Repair.WRONG_LENGTH)
        sequence.value = Span(sequence.value.offset, self._at - sequence.value.offset)

    def items(self) -> Iterator[list[Element]]:
        while self._finds_item():
            yield [element for _, element in sorted(self._read_item().items())]

    def _note(self, repair: Repair) -> None:
        self._walker.findings.note(repair, self._sequence.tag)

    def _finds_item(self) -> bool:
        """Move to the next item, or else past the end of the sequence."""
        while True:
            tag, length = self._headers.item(self._at, self._order)
            if self._end is not None and self._at >= self._end:
                # After a nested sequence, an item belongs to the sequence around it.
                return self._depth == 1 and tag == ITEM and self._holds_elements(length)
            if self._at == self._limit:
                self._note(Repair.UNCLOSED_SEQUENCE)
                return False
            if tag == ITEM:
                return True
            if tag == SEQUENCE_END:
                self._walker.tally(self._at, self._order)
                self._pass_delimiter(length, expected=self._end is None)
                return False
            if tag != ITEM_END and (tag or length):
                self._close_before(tag)
                return False
            self._walker.tally(self._at, self._order)
            self._note(Repair.STRAY_TAG if tag else Repair.ZEROS)
            self._at += 8

    def _holds_elements(self, length: int) -> bool:
        """Whether the item here has elements that could not as well be the data set's next ones."""
        first = self._at + 8
        if length == UNDEFINED:
            return self._headers.starts_element(first, self._order) and self._was_delimited
        return length > 0 and self._headers.starts_element(first, self._order)

    @property
    def _was_delimited(self) -> bool:
        return self._headers.item(self._at - 8, self._order)[0] == ITEM_END

    def _pass_delimiter(self, length: int, *, expected: bool) -> None:
        self._at += 8
        if length or not expected:
            self._note(Repair.DELIMITER_LENGTH if expected else Repair.STRAY_TAG)

    def _close_before(self, tag: int) -> None:
        """End the sequence at an element that stands where an item should."""
        sequence = self._sequence
        if tag < 0:
            raise self._headers.cut_short()
        if tag <= sequence.tag or not self._headers.starts_element(self._at, self._order):
            raise MalformedError(f"sequence {tag_name(sequence.tag)} holds something other than items")
        if self._end is None:
            self._note(Repair.UNCLOSED_SEQUENCE)
        elif self._at == sequence.value.offset or is_private(sequence.tag):
            raise MalformedError(f"the length of sequence {tag_name(sequence.tag)} is wrong")
        else:  # the sequence's length is too long, or that of its last item too short
            self._note(Repair.DOUBTFUL_NESTING)

    def _read_item(self) -> dict[int, Element]:
        walker, order, sequence = self._walker, self._order, self._sequence
        walker.tally(self._at, order)
        length = self._headers.item(self._at, order)[1]
        self._at += 8
        end = None if length == UNDEFINED else self._at + length
        expected = sequence.vr == b"SQ"
        explicit = expected and self._headers.looks_explicit(self._at)
        found: dict[int, Element] = {}
        while not self._ends_by_length(end, found):
            tag, vr, _, length = header = walker.header(self._at, order, explicit, expected)
            if tag in ITEM_TAGS or not (tag or length):
                if self._ends_at(header, end, found):
                    break
                continue
            if (explicit := bool(vr)) != expected:
                self._note(Repair.MIXED_VR)
            element = walker.element(self._at, header, order, self._depth, end or self._limit)
            sequence.holds_pixels |= element.holds_pixels
            sequence.holds_fragments |= element.holds_fragments
            walker.add(found, element)
            self._at = element.end
        return found

    def _ends_by_length(self, end: int | None, found: dict[int, Element]) -> bool:
        at, limit = self._at, self._limit
        if at == end:
            if at == limit or not found:
                return True
            # An element that sorts before the sequence cannot be the data set's next, so it is the item's.
            tag = self._headers.item(at, self._order)[0]
            return not next(reversed(found)) < tag <= self._sequence.tag
        if limit is None or at < limit:
            return False
        if at == limit and end is not None and end > at and self._headers.is_boundary(end, self._order):
            self._note(Repair.DOUBTFUL_NESTING)  # either length may be the wrong one
            return False
        if at == limit:
            self._note(Repair.UNCLOSED_ITEM if end is None else Repair.WRONG_LENGTH)
        elif end is not None and at > end:
            self._note(Repair.DOUBTFUL_NESTING)  # both lengths are too short
        else:
            return False
        return True

    def _ends_at(self, header: Header, end: int | None, found: dict[int, Element]) -> bool:
        """Deal with an item tag, a delimiter or zeros inside an item."""
        tag, _, _, length = header
        if self._is_stray(header, end, found):
            self._at = self._walker.skip_stray(header, self._order)
            return False
        if tag == ITEM_END:
            self._pass_delimiter(length, expected=end is None)
        else:
            self._note(Repair.UNCLOSED_ITEM if end is None else Repair.WRONG_LENGTH)
        return True

    def _is_stray(self, header: Header, end: int | None, found: dict[int, Element]) -> bool:
        tag, _, after, length = header
        following = self._headers.item(after, self._order)[0]
        if not tag:
            return True
        if end is not None and after <= end:  # a length that ends where an item can end is believed
            return end == self._limit or self._headers.item(end, self._order)[0] in (ITEM, SEQUENCE_END)
        if tag == ITEM:  # after an empty item comes another, or the end of the sequence
            return length == 0 and following not in (ITEM, SEQUENCE_END)
        if tag == SEQUENCE_END and following == ITEM_END:  # something inside the item was closed twice
            return self._depth == 1 or (bool(found) and next(reversed(found.values())).fragments is not None)
        return False
