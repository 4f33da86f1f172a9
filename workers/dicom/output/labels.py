"""Every change that pacspress makes to an instance's attributes."""

import hashlib
import struct
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from workers import VERSION
from workers.codecs.base import PALETTE, PixelFormat
from workers.dicom import values
from workers.dicom.dictionary import standard_vr, tag_of
from workers.dicom.instance import Instance
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA, Element

Item = list[Element]
Code = tuple[str, str]
"""A value in the DCM coding scheme, and its meaning."""

LOSSY_COMPRESSION: Code = ("113040", "Lossy Compression")
PIXEL_MASK: Code = ("113047", "Pixel by pixel mask")
SMOOTHING: Code = ("113087", "Smoothing")
_UNCOMPRESSED_PREDECESSOR: Code = ("121320", "Uncompressed predecessor")
_LOSSY_PREDECESSOR: Code = ("121330", "Lossy compressed predecessor")
_PROCESSED_IMAGE: Code = ("121322", "Source image for image processing operation")
_PROCESSING_EQUIPMENT: Code = ("109102", "Processing Equipment")

_UID_NAMESPACE = uuid.UUID("5d0c1f0e-6b57-4c0b-9d55-70616373707a")
CREATOR_UID = f"2.25.{_UID_NAMESPACE.int}"
_SHORT_TEXT_BYTES = 1024
"""Where ours does not fit beside earlier text, it stands in the Contributing Equipment item alone."""
_VALUE_RANGE = ("SmallestImagePixelValue", "LargestImagePixelValue")
OFFSET_TABLES = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)


@dataclass
class Changes:
    """Attributes to set and to remove. The writer copies all others byte for byte."""

    values: dict[int, Any] = field(default_factory=dict)
    removed: set[int] = field(default_factory=set)

    def set(self, keyword: str, value: Any) -> None:
        self.values[tag_of(keyword)] = value

    def update(self, **attributes: Any) -> None:
        self.values.update({tag_of(keyword): value for keyword, value in attributes.items()})

    def remove(self, *keywords: str) -> None:
        self.removed.update(map(tag_of, keywords))

    def copy(self) -> "Changes":
        return Changes(self.values.copy(), self.removed.copy())


def describe_coding(changes: Changes, source: Instance, photometric: str, *, planar: bool = False) -> None:
    """Label pixel data that holds the source's pixels in another coding."""
    changes.remove(*OFFSET_TABLES)
    is_corrected = tag_of("PhotometricInterpretation") in source.supplied
    if is_corrected or photometric != source.text("PhotometricInterpretation"):
        changes.set("PhotometricInterpretation", photometric)
    if source.number("SamplesPerPixel") == 3 and source.number("PlanarConfiguration") != planar:
        changes.set("PlanarConfiguration", int(planar))


def describe_depth(changes: Changes, pixels: Pixels) -> None:
    """Correct Bits Stored where the frames have another depth."""
    fmt = pixels.format
    if fmt.bits_stored != (pixels.instance.number("BitsStored") or fmt.bits_allocated):
        changes.update(BitsStored=fmt.bits_stored, HighBit=fmt.bits_stored - 1)


def describe_decoding(changes: Changes, pixels: Pixels) -> None:
    """Label the frames as they are decoded, which is not always as the data set describes them."""
    source, fmt = pixels.instance, pixels.format
    describe_coding(changes, source, fmt.photometric)
    true = {"Rows": fmt.rows, "Columns": fmt.columns, "BitsAllocated": fmt.bits_allocated}
    changes.update(**{keyword: value for keyword, value in true.items() if value != source.number(keyword)})
    describe_depth(changes, pixels)
    if fmt.signed != (source.number("PixelRepresentation") == 1):
        changes.set("PixelRepresentation", int(fmt.signed))
    if fmt.samples != (source.number("SamplesPerPixel") or 1):
        changes.update(SamplesPerPixel=fmt.samples, PlanarConfiguration=0)
        if fmt.samples == 1:
            changes.remove("PlanarConfiguration")
            del changes.values[tag_of("PlanarConfiguration")]
    if len(pixels) != source.frame_count:
        changes.set("NumberOfFrames", len(pixels))
    changes.update(**pixels.layout.implied)


def mark_derived(
    changes: Changes,
    source: Instance,
    description: str,
    codes: Sequence[Code],
    settings: str,
    created_at: float | None = None,
) -> None:
    """Label changed pixels: a new UID, and a record of where they came from (PS3.3 C.12.4).

    The UID depends only on the source and on `settings`, which must name all that shapes the result, so
    that doing the work again cannot make a second instance. One `created_at` gives the same bytes.
    """
    changes.set("SOPInstanceUID", _derived_uid(source, settings))
    changes.set("ImageType", ["DERIVED", *(source.values("ImageType")[1:] or ["PRIMARY"])])
    _append_text(changes, source, "DerivationDescription", description)
    append_items(changes, source, "DerivationCodeSequence", *map(code_item, codes))
    append_items(changes, source, "SourceImageSequence", source_image(source, codes))
    append_items(changes, source, "ContributingEquipmentSequence", _equipment(description))
    _mark_created(changes, source, created_at)
    changes.remove(*_VALUE_RANGE)


def mark_lossy(changes: Changes, pixels: Pixels, ratio: float, method: str) -> None:
    """Add one lossy step, with its measured ratio, after those before it (PS3.3 C.7.6.1.1.5)."""
    _set_history(changes, [*_lossy_history(pixels), lossy.Step(f"{ratio:.2f}", method)])


def keep_lossy_history(changes: Changes, pixels: Pixels) -> None:
    """For pixels that leave a lossy coding: what only the coding said, the labels must now say."""
    source = pixels.instance
    if source.text("LossyImageCompression") != "01" and lossy.is_lossy(source):
        _set_history(changes, _lossy_history(pixels))


def decoded_bytes(fmt: PixelFormat, frames: int) -> int:
    """The size that a lossy ratio is measured against. A palette counts as the colours it stands for."""
    return frames * (3 * fmt.rows * fmt.columns if fmt.photometric == PALETTE else fmt.frame_bytes)


def _lossy_history(pixels: Pixels) -> list[lossy.Step]:
    source = pixels.instance
    ratio = decoded_bytes(pixels.format, len(pixels)) / source.elements[PIXEL_DATA].value.length
    return lossy.history(source, ratio)


def _set_history(changes: Changes, steps: list[lossy.Step]) -> None:
    changes.set("LossyImageCompression", "01")
    changes.set("LossyImageCompressionRatio", [step.ratio for step in steps])
    changes.set("LossyImageCompressionMethod", [step.method for step in steps])


def _mark_created(changes: Changes, source: Instance, created_at: float | None) -> None:
    """In the instance's own time zone, or else UTC (PS3.3 C.12.1). With no moment given, the day alone."""
    try:
        zone = datetime.strptime(source.text("TimezoneOffsetFromUTC"), "%z").tzinfo
    except ValueError:
        zone = UTC
    moment = datetime.now(zone) if created_at is None else datetime.fromtimestamp(created_at, zone)
    changes.update(InstanceCreatorUID=CREATOR_UID, InstanceCreationDate=f"{moment:%Y%m%d}")
    if created_at is None:
        changes.remove("InstanceCreationTime")
    else:
        changes.set("InstanceCreationTime", f"{moment:%H%M%S}")


def _append_text(changes: Changes, source: Instance, keyword: str, text: str) -> None:
    """Earlier text stays as bytes, since it need not be in the character set that the data set names."""
    element = source.elements.get(tag_of(keyword))
    earlier = source.read(element.value).rstrip(b"\0 ") if element and element.items is None else b""
    if earlier.rfind(b"\x1b$") > earlier.rfind(b"\x1b(") and not earlier.rpartition(b"\x1b$")[2].startswith(
        b")"
    ):
        earlier += b"\x1b(B"  # it left two-byte characters in place of ASCII (PS3.5 6.1.2.5.3)
    addition = (b"; " if earlier else b"") + text.encode("ascii", "replace")
    if len(earlier) + len(addition) <= _SHORT_TEXT_BYTES or not earlier:
        changes.set(keyword, (earlier + addition)[:_SHORT_TEXT_BYTES])


def _derived_uid(source: Instance, settings: str) -> str:
    # Pixels count too, since scanners do send different images under one UID.
    digest = hashlib.sha256()
    element = source.elements[PIXEL_DATA]
    for chunk in source.chunks(element.value):
        digest.update(chunk)
    name = f"{source.sop_instance_uid}|{digest.hexdigest()}|{settings}"
    return f"2.25.{uuid.uuid5(_UID_NAMESPACE, name).int}"


def element_of(tag: int, value: Any) -> Element:
    """A standard attribute whose text, if any, is ASCII. A sequence's value is a list of items."""
    vr = (standard_vr(tag) or "").encode()
    if vr == b"SQ":
        return replace(Element.of(tag, vr, b""), items=value)
    return Element.of(tag, vr, values.encode(tag, value, [], implicit=True)[8:])


def append_items(changes: Changes, source: Instance, keyword: str, *items: Item) -> None:
    """Earlier items are not parsed, so that their values stay the bytes that they are."""
    element = source.elements.get(tag := tag_of(keyword))
    earlier = source.with_items(element).items if element and element.items is not None else None
    changes.set(keyword, element_of(tag, [*(earlier or []), *items]))


def item_of(**attributes: object) -> Item:
    elements = (element_of(tag_of(keyword), value) for keyword, value in attributes.items())
    return sorted(elements, key=lambda element: element.tag)


def code_item(code: Code) -> Item:
    return item_of(CodeValue=code[0], CodingSchemeDesignator="DCM", CodeMeaning=code[1])


def source_image(source: Instance, codes: Sequence[Code], **more: object) -> Item:
    """Only the source of a lossy compression is a predecessor (PS3.16 CID 7202)."""
    predecessor = _LOSSY_PREDECESSOR if lossy.is_lossy(source) else _UNCOMPRESSED_PREDECESSOR
    purpose = predecessor if LOSSY_COMPRESSION in codes else _PROCESSED_IMAGE
    return item_of(
        ReferencedSOPClassUID=source.sop_class_uid,
        ReferencedSOPInstanceUID=source.sop_instance_uid,
        PurposeOfReferenceCodeSequence=[code_item(purpose)],
        **more,
    )


def _equipment(description: str) -> Item:
    return item_of(
        Manufacturer="pacspress",
        SoftwareVersions=VERSION,
        ContributionDescription=description[:1024],
        PurposeOfReferenceCodeSequence=[code_item(_PROCESSING_EQUIPMENT)],
    )


_SIGNATURES, _PARAMETERS = "DigitalSignaturesSequence", "MACParametersSequence"
_SIGNED = tag_of("DataElementsSigned")


def remove_void_signatures(changes: Changes, source: Instance, recoded: Iterable[int] = ()) -> bool:
    """Remove the data set's signatures if they cover an element that is changed or recoded.

    A signature is computed in a transfer syntax of its own, so it outlives a change of VR encoding or
    byte order. One inside an item signs only that item.
    """
    touched = {*recoded, *changes.values, *(changes.removed & source.elements.keys())}
    signatures = source.elements.get(tag_of(_SIGNATURES))
    if not touched or signatures is None or not signatures.value.length:
        return False
    signed = _signed_tags(source)
    if signed and signed.isdisjoint(touched):
        return False
    changes.remove(_SIGNATURES, _PARAMETERS)
    return True


def _signed_tags(source: Instance) -> set[int]:
    """Empty if the instance does not say."""
    parameters = source.elements.get(tag_of(_PARAMETERS))
    if parameters is None or parameters.items is None:
        return set()
    lists = [e for item in source.with_items(parameters).items or [] for e in item if e.tag == _SIGNED]
    return {
        group << 16 | number
        for each in lists
        for chunk in source.chunks(each.value)
        for group, number in struct.iter_unpack(f"{each.order}HH", chunk[: len(chunk) // 4 * 4])
    }
