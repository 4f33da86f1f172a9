"""The items of one sequence (PS3.5 7.5), also where a delimiter is missing or a length is wrong."""

from typing import TYPE_CHECKING

from workers.dicom import limits
from workers.dicom.errors import LimitError, MalformedError
from workers.dicom.parsing.headers import Header
from workers.dicom.repairs import Repair
from workers.dicom.structure import (
    ITEM,
    ITEM_END,
    ITEM_TAGS,
    SEQUENCE_END,
    UNDEFINED,
    Element,
    Span,
    is_private,
    tag_name,
)

if TYPE_CHECKING:
    from workers.dicom.parsing.walker import Walker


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
