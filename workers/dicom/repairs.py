"""What can be irregular in a data set's encoding, and what writing it anew does about that."""

from enum import StrEnum

from workers.dicom.structure import tag_name

_NAMED_TAGS = 4
_RECORDED = 1000
"""Past this many findings only their kinds are recorded, so that a hostile file cannot fill the memory."""


class Repair(StrEnum):
    # PS3.5 7.1.1, A.4 and A.5: lengths are even.
    ODD_VALUE = "A value of odd length is padded"
    ODD_FRAGMENT = "Pixel data fragments of odd length are made even"
    ODD_DEFLATE = "The deflated data set has an odd length, and is padded"
    UNCOUNTED_PADDING = "A length that is one byte off is corrected"
    # PS3.5 7.1.2, 7.1.3 and section 10: the transfer syntax says how every element is encoded.
    IMPLICIT_DATA_SET = "The data set has implicit VR under an explicit transfer syntax, and is given VRs"
    EXPLICIT_DATA_SET = "The data set has explicit VR under the implicit transfer syntax, and is recoded"
    BYTE_ORDER = "The data set does not have the byte order of its transfer syntax, and is recoded"
    MIXED_VR = "An element whose VR encoding is not that of its data set is recoded"
    UNKNOWN_VR = "An element whose VR is none of the standard's gets the dictionary's, or UN"
    SHORT_LENGTH = "A 16-bit length, where the VR needs 32 bits, is widened"
    OPAQUE_VR = "An attribute that receivers must read has the VR UN or OB, and gets its own"
    DEFLATE_FORMAT = "The data set is not deflated as its transfer syntax says, and is recoded"
    WRONG_SYNTAX = "The transfer syntax does not describe the pixel data, and is replaced by one that does"
    COLOUR_MODEL = "Uncompressed pixels cannot have a colour model of JPEG 2000, and are labelled RGB"
    NESTED_FRAGMENTS = "A compressed thumbnail under an uncompressed transfer syntax is decompressed"
    # PS3.5 7.5: items and delimiters.
    UNCLOSED_ITEM = "A sequence item that lacks its delimiter is closed"
    UNCLOSED_SEQUENCE = "A sequence that lacks its delimiter is closed"
    WRONG_LENGTH = "The wrong length of a sequence or item is corrected"
    STRAY_TAG = "An item tag or delimiter that belongs to nothing is removed"
    STRAY_ITEM = "An item outside any sequence is opened, and its elements stay"
    DELIMITER_LENGTH = "A delimiter's length is set to zero"
    ZEROS = "Zeros between elements are removed"
    OPAQUE_VALUE = "A value that cannot be read as a sequence is kept as bytes of a defined length"
    # PS3.5 A.4: encapsulation.
    UNCLOSED_PIXELS = "Pixel data that lacks its delimiter is closed"
    NO_OFFSET_TABLE = "Pixel data that lacks its offset table item gets an empty one"
    DEFINED_PIXELS = "Compressed pixel data of a defined length is encapsulated"
    # PS3.5 7.1: each tag once, in ascending order.
    ORDER = "Elements that are out of order are sorted"
    REPEATED = "An element that is repeated with no other value is written once"
    # PS3.10 7.1 and PS3.7 6.3: groups 0002 and 0000 are no part of a data set.
    SECOND_META = "A second group of file meta information is removed"
    COMMAND = "Elements of a command or of file meta information are removed from the data set"
    MISSING_UID = "A SOP UID that the data set lacks is taken from the file meta information"
    PADDING = "Padding after the data set is removed"
    # These leave something out, or may.
    CONTRADICTED = "An element is repeated with another value, and the first is written"
    TRAILING = "Bytes after the data set that are neither elements nor padding are left out"
    STRAY_BYTES = "An item outside any sequence holds no elements, and is left out"
    FOREIGN_ELEMENT = "An unknown or private element of group 0000 or 0002 is left out of the data set"
    LONG_GROUP_LENGTH = "A group length that holds more than a number is left out"
    LARGE_META = "A sequence or a very long value in the file meta information is left out"
    DOUBTFUL_NESTING = "Where a sequence ends is in doubt, and the likeliest place is taken"


OMISSIONS = {
    Repair.CONTRADICTED: "the second value of a repeated element",
    Repair.TRAILING: "bytes after the data set that are not padding",
    Repair.STRAY_BYTES: "the content of an item outside any sequence",
    Repair.FOREIGN_ELEMENT: "an element of a group that no data set may hold",
    Repair.LONG_GROUP_LENGTH: "the content of a group length",
    Repair.LARGE_META: "a sequence or a very long value in the file meta information",
    Repair.DOUBTFUL_NESTING: "the lengths and delimiters of a sequence whose end is in doubt",
}
"""What a file written anew lacks. Only the file that came has it, so that file must be kept."""


class Findings:
    """The repairs that one file needs, each with the tags that it concerns."""

    def __init__(self) -> None:
        self._found: dict[tuple[Repair, int | None], None] = {}
        self.count = 0
        """Grows with every finding, also with one made before."""

    def __contains__(self, repair: Repair) -> bool:
        return any(found is repair for found, _ in self._found)

    def note(self, repair: Repair, tag: int | None = None) -> None:
        self.count += 1
        self._found[repair, tag if len(self._found) < _RECORDED else None] = None

    def mark(self) -> tuple[int, int]:
        return len(self._found), self.count

    def since(self, mark: tuple[int, int]) -> set[Repair]:
        return {repair for repair, _ in list(self._found)[mark[0] :]}

    def undo(self, mark: tuple[int, int]) -> None:
        """Forget what was found since `mark`, in a reading that came to nothing."""
        size, self.count = mark
        while len(self._found) > size:
            self._found.popitem()

    def sentences(self) -> tuple[str, ...]:
        return tuple(f"{repair}{': ' if tags else ''}{tags}." for repair, tags in self._by_kind().items())

    def omissions(self) -> tuple[str, ...]:
        found = self._by_kind().items()
        return tuple(f"{OMISSIONS[repair]} {tags}".strip() for repair, tags in found if repair in OMISSIONS)

    def _by_kind(self) -> dict[Repair, str]:
        kinds: dict[Repair, list[int]] = {}
        for repair, tag in self._found:
            kinds.setdefault(repair, []).extend([] if tag is None else [tag])
        return {
            repair: ", ".join(map(tag_name, tags[:_NAMED_TAGS])) + " and more" * (len(tags) > _NAMED_TAGS)
            for repair, tags in kinds.items()
        }
