"""The top level of a data set: its elements, and what follows the last that can be read."""

from dataclasses import dataclass, field

from workers.dicom import limits
from workers.dicom.dictionary import standard_vr, tag_of
from workers.dicom.encodings import Encoding
from workers.dicom.errors import CutShortError, DicomError, LimitError, MalformedError
from workers.dicom.parsing.headers import Header, Headers
from workers.dicom.parsing.walker import Walker
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import (
    ITEM_TAGS,
    PIXEL_DATA,
    TRAILING_PADDING,
    UNDEFINED,
    VRS,
    Element,
    tag_name,
)
from workers.dicom.transcode import word_bytes

PIXEL_TAGS = (0x7FE00008, 0x7FE00009, PIXEL_DATA)
_NO_DATA_SET_GROUPS = (0x0000, 0x0002)
_FIRST_TAG = 0x00080000
_PRIVATE_INFORMATION = 0x00020102
_READ_BY_RECEIVERS = frozenset(
    tag_of(keyword)
    for keyword in (
        *("SpecificCharacterSet", "SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"),
        *("PatientID", "SamplesPerPixel", "PhotometricInterpretation", "PlanarConfiguration", "Rows"),
        *("Columns", "NumberOfFrames", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
    )
)
"""UN is valid for any attribute, but DCMTK does not look into it, and then finds no instance or no image."""
_LONGEST_READ_BYTES = 256
_CLOSINGS = {Repair.UNCLOSED_ITEM, Repair.UNCLOSED_SEQUENCE, Repair.WRONG_LENGTH, Repair.STRAY_TAG}
_GUESSED_ENDS = (Repair.UNCLOSED_SEQUENCE, Repair.WRONG_LENGTH, Repair.STRAY_ITEM)


@dataclass
class DataSet:
    encoding: Encoding
    """As the bytes are, whatever the transfer syntax says."""
    elements: dict[int, Element] = field(default_factory=dict)
    rest: int = 0
    """Where reading stopped."""
    problem: DicomError | None = None
    """Why it stopped, if more than padding follows."""


class DataSetReader:
    def __init__(
        self, headers: Headers, findings: Findings, stated: Encoding | None, *, is_new: bool
    ) -> None:
        """`stated` is what the transfer syntax says, if there is one that we know."""
        self._headers, self._findings, self._stated = headers, findings, stated
        self._walker = Walker(headers, findings, is_new=is_new)
        self._found: dict[int, Element] = {}
        self._deviating: list[int] = []
        self._order, self._explicit, self._expected = "<", True, True
        self._after_pixels = False

    def read(self, at: int) -> DataSet:
        headers = self._headers
        at = self._skip_command(at)
        self._explicit = headers.looks_explicit(at)
        self._order = self._byte_order(at)
        self._expected = self._explicit if self._stated is None else not self._stated.implicit
        problem = None
        while at < headers.padding_start and problem is None:
            if len(self._found) > limits.MAX_ATTRIBUTES:
                raise LimitError(f"the file has more than {limits.MAX_ATTRIBUTES:,} attributes, the limit")
            mark = self._findings.mark()
            try:
                at = self._read_plain(at) or self._read_next(at)
            except (CutShortError, MalformedError) as error:
                # After a guess at a sequence's structure, running out of file shows that the guess was wrong.
                guessed = isinstance(error, CutShortError) and not _CLOSINGS.isdisjoint(
                    self._findings.since(mark)
                )
                problem = MalformedError("a sequence's items are not closed") if guessed else error
                self._findings.undo(mark)
        self._note_whole()
        encoding = Encoding(implicit=not self._expected, order=self._order)
        return DataSet(encoding, dict(sorted(self._found.items())), at, problem)

    def _skip_command(self, at: int) -> int:
        """A command is implicit little endian whatever follows it (PS3.7 6.3.1)."""
        headers = self._headers
        while at < headers.padding_start and headers.peek(at, 2) == b"\0\0":
            tag, _, offset, length = self._walker.header(at, "<", headers.looks_explicit(at), expected=False)
            if standard_vr(tag) is None or offset + length > headers.size:
                break
            self._findings.note(*((Repair.COMMAND, tag) if tag or length else (Repair.ZEROS,)))
            at = offset + length
        return at

    def _byte_order(self, at: int) -> str:
        """A data set starts with a group below 0100, so the group's zero byte tells."""
        first, second = self._headers.peek(at, 2).ljust(2, b"\0")
        stated = self._stated.order if self._stated else "<"
        order = stated if bool(first) == bool(second) else "<" if first else ">"
        if self._stated and order != stated:
            self._findings.note(Repair.BYTE_ORDER)
        return order

    def _read_plain(self, at: int) -> int | None:
        if (
            self._order != "<"
            or self._explicit != self._expected
            or self._after_pixels
            or self._findings.count
        ):
            return None
        run = self._headers.plain_elements(
            at, self._explicit, max(_FIRST_TAG, next(reversed(self._found), 0))
        )
        if not run:
            return None
        self._walker.tally(run[-1].end, "<", len(run))
        self._found.update({element.tag: element for element in run})
        return run[-1].end

    def _read_next(self, at: int) -> int:
        walker = self._walker
        tag, vr, _, length = header = walker.header(at, self._order, self._explicit, self._expected)
        if tag in ITEM_TAGS or not (tag or length):
            if self._after_pixels and not tag:
                return self._past_zeros(at)
            return walker.skip_stray(header, self._order)
        self._require_plausible(at, header)
        element = walker.element(at, self._within_file(header), self._order)
        if element.stated_length != length:
            element.stated_length, element.verbatim = length, False
        self._explicit = bool(vr)
        if tag >> 16 in _NO_DATA_SET_GROUPS:
            known = standard_vr(tag) is not None and element.value.length <= _LONGEST_READ_BYTES
            meaningless = known and tag != _PRIVATE_INFORMATION
            self._findings.note(Repair.COMMAND if meaningless else Repair.FOREIGN_ELEMENT, tag)
            return element.end
        if self._explicit != self._expected:
            self._deviating.append(tag)
        self._give_own_vr(element)
        walker.add(self._found, element)
        self._after_pixels |= tag in PIXEL_TAGS
        return element.end

    def _past_zeros(self, at: int) -> int:
        """After the pixel data, zeros are padding only where an element follows. Else they may be samples."""
        if not self._headers.starts_element(at + 8, self._order):
            raise MalformedError("the pixel data is followed by something other than elements")
        self._findings.note(Repair.ZEROS)
        return at + 8

    def _require_plausible(self, at: int, header: Header) -> None:
        """Samples and other stray bytes can pass for an implicit element, which would then be invented."""
        tag, vr, offset, length = header
        if vr in VRS:
            return
        if self._after_pixels:
            signs = (
                tag > PIXEL_DATA,
                self._headers.starts_element(at, self._order),
                self._headers.is_boundary(offset + length, self._order),
            )
            plausible = tag >> 16 >= 8 and sum(signs) >= 2
        else:
            plausible = tag >> 16 > 0 or self._headers.is_boundary(offset + length, self._order)
        if not plausible:
            raise MalformedError(f"{tag_name(tag)} stands where an element should, and is none")

    def _within_file(self, header: Header) -> Header:
        """A file may end inside its padding, or before the pad byte of its pixels; see `wholeness`."""
        tag, vr, offset, length = header
        missing = 0 if length == UNDEFINED else offset + length - self._headers.size
        if (tag == TRAILING_PADDING and missing > 0) or (tag == PIXEL_DATA and missing == 1):
            self._findings.note(Repair.PADDING if tag == TRAILING_PADDING else Repair.UNCOUNTED_PADDING)
            return tag, vr, offset, length - missing
        return header

    def _give_own_vr(self, element: Element) -> None:
        if element.vr not in (b"UN", b"OB") or element.items is not None:
            return
        if element.tag == PIXEL_DATA and element.vr == b"UN":
            own = b"OW"
        elif element.tag in _READ_BY_RECEIVERS and element.value.length <= _LONGEST_READ_BYTES:
            own = (standard_vr(element.tag) or "").encode()
        else:
            return
        if element.value.length % word_bytes(own) == 0 or element.tag == PIXEL_DATA:
            element.order = "<" if element.vr == b"UN" else element.order  # PS3.5 6.2.2
            element.vr, element.verbatim = own, False
            self._findings.note(Repair.OPAQUE_VR, element.tag)

    def _note_whole(self) -> None:
        findings = self._findings
        if self._deviating and 2 * len(self._deviating) > len(self._found):
            findings.note(Repair.IMPLICIT_DATA_SET if self._expected else Repair.EXPLICIT_DATA_SET)
        else:
            for tag in self._deviating:
                findings.note(Repair.MIXED_VR, tag)
        # Had a sequence been ended in the wrong place, its elements would now be out of order.
        if Repair.ORDER in findings and any(repair in findings for repair in _GUESSED_ENDS):
            findings.note(Repair.DOUBTFUL_NESTING)
