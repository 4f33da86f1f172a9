"""Every change that pacspress makes to an instance's attributes."""

import hashlib
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from workers import VERSION
from workers.codecs import registry, syntaxes
from workers.codecs.base import PALETTE, PixelFormat
from workers.dicom.dictionary import tag_of
from workers.dicom.instance import Instance
from workers.dicom.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA, Span

if TYPE_CHECKING:
    from pydicom.dataset import Dataset

Code = tuple[str, str]
"""A value in the DCM coding scheme, and its meaning."""

LOSSY_COMPRESSION: Code = ("113040", "Lossy Compression")
PIXEL_MASK: Code = ("113047", "Pixel by pixel mask")
SMOOTHING: Code = ("113087", "Smoothing")
_UNCOMPRESSED_PREDECESSOR: Code = ("121320", "Uncompressed predecessor")
_LOSSY_PREDECESSOR: Code = ("121330", "Lossy compressed predecessor")
_PROCESSING_EQUIPMENT: Code = ("109102", "Processing Equipment")

_UID_NAMESPACE = uuid.UUID("5d0c1f0e-6b57-4c0b-9d55-70616373707a")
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

    def remove(self, *keywords: str) -> None:
        self.removed.update(map(tag_of, keywords))

    def copy(self) -> "Changes":
        return Changes(self.values.copy(), self.removed.copy())


def describe_coding(changes: Changes, source: Instance, photometric: str, *, planar: bool = False) -> None:
    """Label pixel data that holds the source's pixels in another coding."""
    changes.remove(*OFFSET_TABLES)
    if photometric != source.text("PhotometricInterpretation"):
        changes.set("PhotometricInterpretation", photometric)
    if source.number("SamplesPerPixel") == 3 and source.number("PlanarConfiguration") != planar:
        changes.set("PlanarConfiguration", int(planar))


def is_lossy(source: Instance) -> bool:
    """Whether the pixels have been through lossy coding, by their label, their syntax or their codestream."""
    label = source.text("LossyImageCompression")
    if label == "01" or registry.lossy_method(source.syntax) is None:
        return label == "01"
    if source.syntax == syntaxes.JPEGXL:  # its codestream does not tell
        return label != "00"
    shows_loss = registry.DECODERS[source.syntax].shows_loss
    element = source.elements.get(PIXEL_DATA)
    fragments = element.fragments[1:2] if element and element.fragments else []
    heads = (source.read(Span(span.offset, min(span.length, 1 << 16))) for span in fragments)
    return shows_loss is None or any(map(shows_loss, heads))


def mark_derived(
    changes: Changes, source: Instance, description: str, codes: Sequence[Code], settings: str
) -> None:
    """Label changed pixels: a new UID, and a record of where they came from (PS3.3 C.12.4).

    The UID depends only on the source and on `settings`, which must name all that shapes the result, so
    that doing the work again cannot make a second instance.
    """
    changes.set("SOPInstanceUID", _derived_uid(source, settings))
    changes.set("ImageType", ["DERIVED", *(source.values("ImageType")[1:] or ["PRIMARY"])])
    earlier = source.text("DerivationDescription")
    changes.set("DerivationDescription", f"{earlier[: 1022 - len(description)]}; {description}".lstrip("; "))
    _append(changes, source, "DerivationCodeSequence", *map(_code, codes))
    _append(changes, source, "SourceImageSequence", _predecessor(source))
    _append(changes, source, "ContributingEquipmentSequence", _equipment(description))
    changes.remove(*_VALUE_RANGE)


def mark_lossy(changes: Changes, pixels: Pixels, ratio: float, method: str) -> None:
    """Add one lossy step, with its measured ratio, after those before it (PS3.3 C.7.6.1.1.5)."""
    _set_history(changes, [*_lossy_history(pixels), (f"{ratio:.2f}", method)])


def keep_lossy_history(changes: Changes, pixels: Pixels) -> None:
    """For pixels that leave a lossy syntax: what only the syntax said, the labels must now say."""
    source = pixels.instance
    if is_lossy(source) and source.text("LossyImageCompression") != "01":
        _set_history(changes, _lossy_history(pixels))


def _lossy_history(pixels: Pixels) -> list[tuple[str, str]]:
    """Ratios and methods, paired. A half that was not recorded is filled in if it can be known."""
    source = pixels.instance
    ratios, methods = (
        [part.strip() for part in source.text(keyword).split("\\") if part.strip()]
        for keyword in ("LossyImageCompressionRatio", "LossyImageCompressionMethod")
    )
    own_method = registry.lossy_method(source.syntax) if is_lossy(source) else None
    steps = max(len(ratios), len(methods), own_method is not None)
    if own_method and len(methods) < steps:
        methods = [*_padded(methods, steps - 1), own_method]
    if own_method and len(ratios) < steps:
        measured = decoded_bytes(pixels.format, len(pixels)) / source.elements[PIXEL_DATA].value.length
        ratios = [*_padded(ratios, steps - 1), f"{measured:.2f}"]
    return list(zip(_padded(ratios, steps), _padded(methods, steps), strict=True))


def decoded_bytes(fmt: PixelFormat, frames: int) -> int:
    """The size that a lossy ratio is measured against. A palette counts as the colours it stands for."""
    return frames * (3 * fmt.rows * fmt.columns if fmt.photometric == PALETTE else fmt.frame_bytes)


def _padded(values: list[str], count: int) -> list[str]:
    return values + [""] * (count - len(values))


def _set_history(changes: Changes, steps: list[tuple[str, str]]) -> None:
    changes.set("LossyImageCompression", "01")
    changes.set("LossyImageCompressionRatio", [ratio for ratio, _ in steps])
    changes.set("LossyImageCompressionMethod", [method for _, method in steps])


def _derived_uid(source: Instance, settings: str) -> str:
    # Pixels count too, since scanners do send different images under one UID.
    digest = hashlib.sha256()
    element = source.elements[PIXEL_DATA]
    for chunk in source.chunks(element.value):
        digest.update(chunk)
    name = f"{source.sop_instance_uid}|{digest.hexdigest()}|{settings}"
    return f"2.25.{uuid.uuid5(_UID_NAMESPACE, name).int}"


def _append(changes: Changes, source: Instance, keyword: str, *items: "Dataset") -> None:
    from pydicom.dataset import Dataset

    earlier = [item for item in source.values(keyword) if isinstance(item, Dataset)]
    changes.set(keyword, [*earlier, *items])


def _item(**attributes: object) -> "Dataset":
    from workers.dicom import values

    return values.item(attributes)


def _code(code: Code) -> "Dataset":
    return _item(CodeValue=code[0], CodingSchemeDesignator="DCM", CodeMeaning=code[1])


def _predecessor(source: Instance) -> "Dataset":
    purpose = _LOSSY_PREDECESSOR if is_lossy(source) else _UNCOMPRESSED_PREDECESSOR
    return _item(
        ReferencedSOPClassUID=source.sop_class_uid,
        ReferencedSOPInstanceUID=source.sop_instance_uid,
        PurposeOfReferenceCodeSequence=[_code(purpose)],
    )


def _equipment(description: str) -> "Dataset":
    return _item(
        Manufacturer="pacspress",
        SoftwareVersions=VERSION,
        ContributionDescription=description[:1024],
        PurposeOfReferenceCodeSequence=[_code(_PROCESSING_EQUIPMENT)],
    )
