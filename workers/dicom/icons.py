"""Icons that are compressed in the instance's own transfer syntax, and so cannot outlive it."""

from typing import TYPE_CHECKING

from workers.codecs import registry
from workers.dicom.dictionary import tag_of
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.labels import Changes
from workers.dicom.pixels import decoded_format, stored_format
from workers.dicom.structure import Element, tag_name

if TYPE_CHECKING:
    from pydicom.dataset import Dataset

_ICONS = tag_of("IconImageSequence")


def decompress_icons(changes: Changes, source: Instance) -> None:
    """Store such icons uncompressed, which is valid under every syntax (PS3.5 A.4)."""
    if source.syntax not in registry.DECODERS:
        return
    for element in source.elements.values():
        if element.items is None or element.verbatim or not _holds_fragments(source.with_items(element)):
            continue
        if element.tag != _ICONS:
            raise UnreadablePixelsError(f"sequence {tag_name(element.tag)} holds a compressed image")
        changes.set("IconImageSequence", [_native(icon, source.syntax) for icon in source.values(_ICONS)])


def _holds_fragments(element: Element) -> bool:
    inside = (inner for item in element.items or [] for inner in item)
    return element.fragments is not None or any(map(_holds_fragments, inside))


def _native(icon: "Dataset", syntax: str) -> "Dataset":
    from pydicom.encaps import generate_frames

    decode = registry.DECODERS[syntax].frame
    if decode is None or "PixelData" not in icon or not icon["PixelData"].is_undefined_length:
        raise UnreadablePixelsError("its icon cannot be decoded")
    fmt = stored_format(icon.get, icon.get("PhotometricInterpretation", ""))
    with registry.codec_errors("decoding the icon"):
        frame = decode(next(generate_frames(icon.PixelData, number_of_frames=1)), fmt)
    icon.add_new("PixelData", "OW" if fmt.bits_allocated > 8 else "OB", frame.tobytes())
    icon.PhotometricInterpretation = decoded_format(fmt, syntax).photometric
    if fmt.samples > 1:
        icon.PlanarConfiguration = 0
    return icon
