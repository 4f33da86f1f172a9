"""Which attributes of two files differ, though toolkits have encoded them differently."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter

from workers.dicom.dictionary import standard_vr, tag_of
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, TEXT_VRS, TRAILING_PADDING, Element, is_private
from workers.dicom.transcode import swapped, vr_of, word_bytes

_OFFSET_TABLES = frozenset(range(0x7FE00001, 0x7FE00004))
PIXEL_CODING = {PIXEL_DATA, tag_of("PhotometricInterpretation"), tag_of("PlanarConfiguration")}
"""What changes with the transfer syntax while the frames stay the same."""
CONTENT = PIXEL_CODING | {
    tag_of(keyword)
    for keyword in (
        *("Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "BitsAllocated", "PixelRepresentation"),
        *("FloatPixelData", "DoubleFloatPixelData", "SpectroscopyData", "WaveformSequence"),
        *("ContentSequence", "EncapsulatedDocument"),
    )
}
"""The pixels, or what a report, a document or a waveform has in their place. A correction changes none."""
_REMARKS = {
    # DCMTK's encoders put this before the earlier text, which they enclose in brackets.
    tag_of("DerivationDescription"): re.compile(
        rb"Lossless (?:JPEG|JPEG-LS|RLE) compression(?:, [a-z ]+ [\d.e+]+)*(?: \[(?P<earlier>.*)\])?",
        re.DOTALL,
    ),
    tag_of("LossyImageCompression"): re.compile(rb"00(?P<earlier>)"),
}
_NO_PARTS = (None, None, None)
_ITEM = b"\xfe\xff\x00\xe0"
_LONGEST_TEXT_BYTES = 1 << 20
_LONGEST_REMARK_BYTES = 1024
_FREE_TEXT_VRS = (b"LT", b"ST", b"UT", b"UR")
"""Leading spaces and backslashes are part of their values (PS3.5 table 6.2-1)."""
_TRAILING_ONLY_VRS = (b"PN", b"UC")
_UNTYPED_TEXT = re.compile(rb"[ -~]{3,}\0*")
"""What a value with no VR must look like to be taken for text. Two bytes could as well be a number."""


def differences(first: Instance, second: Instance, *, strict: bool = False) -> list[int]:
    """As `differing_tags`; but unless `strict`, without what a toolkit adds when it recodes without loss."""
    ours, theirs = (each.view(each.elements | each.supplied, each.syntax) for each in (first, second))
    tags = differing_tags(ours, theirs, strict=strict)
    return [
        tag for tag in tags if strict or tag not in _REMARKS or _stated(first, tag) != _stated(second, tag)
    ]


def differing_in_coding(first: Instance, second: Instance, tags: list[int]) -> set[int]:
    """Those of `tags`, which differ, that may turn out the same once frames and icons are decoded."""
    pairs = {
        tag: (first.elements[tag], second.elements[tag]) for tag in tags if tag in first and tag in second
    }
    coded = {tag for tag, pair in pairs.items() if any(each.holds_fragments for each in pair)}
    if PIXEL_DATA in pairs:
        layouts = {(each.order, each.value.length) for each in pairs[PIXEL_DATA]}
        if PIXEL_DATA in coded or len(layouts) > 1 or tag_of("PlanarConfiguration") in tags:
            coded |= PIXEL_CODING
    return coded


def attributes_digest(instance: Instance) -> str:
    """Return a digest of the attributes but `PIXEL_CODING`. It passes over what `differences` does."""
    elements = (instance.elements | instance.supplied).values()
    own = [each for each in elements if each.tag not in PIXEL_CODING and each.tag not in _REMARKS]
    remarks = b"".join(_digest([_stated(instance, tag)]) for tag in _REMARKS)
    return _digest([_item_digest(instance, own, 0), remarks])[:16].hex()


def coded_pixels_digest(instance: Instance) -> str:
    """Return a digest of the instance's `CONTENT`, with pixel data as it is coded."""
    coding = [instance.elements[tag] for tag in CONTENT if tag in instance]
    return _item_digest(instance, coding, 0)[:16].hex()


def _item_digest(instance: Instance, elements: Iterable[Element], depth: int) -> bytes:
    """Nothing in it depends on the VR that the file gives, which implicit VR lacks."""
    parts, peek = [], instance.peek
    for element in sorted(elements, key=attrgetter("tag")):
        if not _counts(tag := element.tag):
            continue
        offset, length = element.value
        is_plain = element.order == "<" and (element.items, element.fragments, element.data) == _NO_PARTS
        value = (
            peek(offset, length) if is_plain and length <= _LONGEST_TEXT_BYTES and not length % 2 else None
        )
        if value is None or value.startswith(_ITEM):
            value = _plain_value(instance, element, depth)
        if b" " in value or value.endswith(b"\0"):
            value = _without_padding(tag, value)
        parts.append(b"%x %d %b" % (tag, len(value), value))
    return _digest([b"".join(parts)])


def _plain_value(instance: Instance, element: Element, depth: int) -> bytes:
    """Return a short value in little endian, and the digest of any other."""
    if element.fragments is not None:
        return _fragments(instance, element, depth) or b""
    is_short = element.items is None and element.value.length <= _LONGEST_TEXT_BYTES
    value = b"".join(_value(instance, element)) if is_short else None
    if (value is None or value.startswith(_ITEM)) and (items := _items(instance, element, depth)) is not None:
        return b"".join(_item_digest(instance, item, depth + 1) for item in items)
    return _digest(_value(instance, element)) if value is None else value


def _without_padding(tag: int, value: bytes) -> bytes:
    if is_private(tag) or not (vr := (standard_vr(tag) or "").encode()):
        return value.rstrip(b"\0 ") if _UNTYPED_TEXT.fullmatch(value) else value
    return b"\\".join(_unpadded(value, vr)) if vr in TEXT_VRS else value


def _stated(instance: Instance, tag: int) -> bytes:
    element = instance.elements.get(tag)
    if element is None:
        return b""
    if element.value.length > _LONGEST_REMARK_BYTES:
        return _digest(instance.chunks(element.value))
    text = instance.read(element.value).rstrip(b"\0 ")
    while remark := _REMARKS[tag].fullmatch(text):
        text = (remark["earlier"] or b"").rstrip()
    return text


def differing_tags(first: Instance, second: Instance, *, strict: bool = False) -> list[int]:
    """The top-level attributes that differ in value, at any depth. Pixel data is not decoded.

    Lengths, VRs, byte order, group lengths, offset tables and the division into fragments do not count.
    Nor, unless `strict`, does the padding of text, or whether a private sequence came as items or bytes.
    """
    comparison = _Comparison(first, second, strict)
    return list(comparison.differing(first.elements.values(), second.elements.values()))


@dataclass(frozen=True)
class _Comparison:
    first: Instance
    second: Instance
    strict: bool

    def differing(self, ours: Iterable[Element], theirs: Iterable[Element], depth: int = 0) -> Iterator[int]:
        left, right = ({e.tag: e for e in each if _counts(e.tag)} for each in (ours, theirs))
        for tag in sorted(left.keys() | right.keys()):
            if not (tag in left and tag in right and self._equal(left[tag], right[tag], depth)):
                yield tag

    def _equal(self, ours: Element, theirs: Element, depth: int) -> bool:
        if ours.items is not None or theirs.items is not None:
            return self._equal_items(ours, theirs, depth)
        if ours.fragments is not None or theirs.fragments is not None:
            return _fragments(self.first, ours, depth) == _fragments(self.second, theirs, depth)
        if ours.tag == PIXEL_DATA or max(ours.value.length, theirs.value.length) > _LONGEST_TEXT_BYTES:
            return _digest(_value(self.first, ours)) == _digest(_value(self.second, theirs))
        left, right = b"".join(_value(self.first, ours)), b"".join(_value(self.second, theirs))
        if left == right:
            return True
        padded = ours.value.length % 2 or theirs.value.length % 2
        if (
            padded
            and len(left) == len(right)
            and left[:-1] == right[:-1]
            and {left[-1], right[-1]} <= {0, 32}
        ):
            return True
        return not self.strict and _equal_text(left, right, _text_vr(ours, theirs))

    def _equal_items(self, ours: Element, theirs: Element, depth: int) -> bool:
        if _same_bytes(self.first, ours, self.second, theirs):
            return True
        if self.strict and (ours.items is None or theirs.items is None):
            return False
        left, right = _items(self.first, ours, depth), _items(self.second, theirs, depth)
        if left is None or right is None or len(left) != len(right):
            return False
        return not any(
            True for pair in zip(left, right, strict=True) for _ in self.differing(*pair, depth + 1)
        )


def _counts(tag: int) -> bool:
    return bool(tag & 0xFFFF) and tag != TRAILING_PADDING and tag not in _OFFSET_TABLES


def _same_bytes(first: Instance, ours: Element, second: Instance, theirs: Element) -> bool:
    alike = (
        ours.verbatim and theirs.verbatim and (ours.vr, ours.value.length) == (theirs.vr, theirs.value.length)
    )
    return alike and _digest(first.chunks(ours.value)) == _digest(second.chunks(theirs.value))


def _items(instance: Instance, element: Element, depth: int) -> list[list[Element]] | None:
    if element.items is None:
        return instance.as_sequence(element, depth) if element.vr in (b"", b"UN") else None
    return element.items if depth else instance.with_items(element).items


def _value(instance: Instance, element: Element) -> Iterator[bytes]:
    """In little endian, and of even length."""
    width = word_bytes(vr_of(element, signed=False)) if element.order == ">" else 1
    for chunk in instance.chunks(element.value) if element.data is None else [element.data]:
        yield swapped(chunk, width) if width > 1 else chunk
    yield bytes(element.value.length % 2)


def _fragments(instance: Instance, element: Element, depth: int) -> bytes | None:
    if element.fragments is None:
        return None

    def padded() -> Iterator[bytes]:
        for parts in instance.encapsulation(nested=depth > 0).evened(element.fragments or [])[1]:
            yield from (chunk for span in parts for chunk in instance.chunks(span))
            yield bytes(sum(span.length for span in parts) % 2)

    return _digest(padded())


def _digest(chunks: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()


def _text_vr(ours: Element, theirs: Element) -> bytes:
    """The VR that either file or the dictionary gives, or UN."""
    known = (ours.vr, theirs.vr, (standard_vr(ours.tag) or "").encode(), vr_of(ours, signed=False))
    return next((vr for vr in known if vr not in (b"", b"UN")), b"UN")


def _equal_text(left: bytes, right: bytes, vr: bytes) -> bool:
    if vr == b"UN" and _UNTYPED_TEXT.fullmatch(left) and _UNTYPED_TEXT.fullmatch(right):
        vr = b"UT"
    return vr in TEXT_VRS and _unpadded(left, vr) == _unpadded(right, vr)


def _unpadded(text: bytes, vr: bytes) -> list[bytes]:
    values = [text] if vr in _FREE_TEXT_VRS else text.split(b"\\")
    keeps_leading = vr in _FREE_TEXT_VRS + _TRAILING_ONLY_VRS
    return [value.rstrip(b"\0 ").lstrip(b"" if keeps_leading else b" ") for value in values]
