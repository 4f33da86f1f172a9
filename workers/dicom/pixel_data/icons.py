"""Icons and private thumbnails that are compressed, and so cannot outlive the instance's transfer syntax."""

from dataclasses import replace

from workers.codecs import raw, syntaxes
from workers.codecs.base import CodecError
from workers.dicom import limits
from workers.dicom.dictionary import tag_of
from workers.dicom.encodings import CODESTREAM_HEAD_BYTES, syntax_of_codestream
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output import labels
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA, Element, Span, tag_name

_ICONS = tag_of("IconImageSequence")


def decompress_icons(changes: Changes, source: Instance) -> list[str]:
    """Store them uncompressed, which is valid under every syntax (PS3.5 A.4). Gives what that leaves out."""
    decompressor = _Decompressor(source)
    for tag, element in source.elements.items():
        if element.items is not None and element.holds_fragments:
            changes.values[tag] = native = decompressor.sequence(source.with_items(element))
            if tag == _ICONS and not native.items:  # which must have an item, if it is there
                del changes.values[tag]
                changes.removed.add(tag)
    return list(dict.fromkeys(decompressor.omitted))


class _Decompressor:
    def __init__(self, source: Instance) -> None:
        self._source = source
        self._room = limits.MAX_ICON_BYTES
        self.omitted: list[str] = []

    def sequence(self, sequence: Element) -> Element:
        items = [self._item(sequence.tag, item) for item in sequence.items or []]
        if sequence.tag == _ICONS:
            items = [item for item in items if any(element.tag == PIXEL_DATA for element in item)]
        return replace(sequence, items=items, holds_fragments=False)

    def _item(self, sequence_tag: int, item: list[Element]) -> list[Element]:
        elements = {e.tag: self.sequence(e) if e.items and e.holds_fragments else e for e in item}
        coded = elements.get(PIXEL_DATA)
        if coded is not None and coded.fragments is not None:
            where = f"a thumbnail in sequence {tag_name(sequence_tag)}"
            try:
                elements = self._decoded(elements, self._syntax(coded.fragments), where)
            except (UnreadablePixelsError, CodecError):
                del elements[PIXEL_DATA]
                self.omitted.append(f"{where} that cannot be decoded")
        return [elements[tag] for tag in sorted(elements)]

    def _syntax(self, items: list[Span]) -> str:
        """Toolkits recode an image and leave its icon as it was, so the icon's own bytes decide."""
        heads = (Span(span.offset, min(span.length, CODESTREAM_HEAD_BYTES)) for span in items[1:2])
        own = syntax_of_codestream(b"".join(map(self._source.read, heads)))
        return own or (syntaxes.RLE if self._source.encoding.native else self._source.syntax)

    def _decoded(self, elements: dict[int, Element], syntax: str, where: str) -> dict[int, Element]:
        icon = self._source.view(elements, syntax)
        pixels = Pixels(icon)
        self._room -= len(pixels) * pixels.format.frame_bytes
        if self._room < 0 or pixels.format.bits_allocated == 1:
            raise UnreadablePixelsError("it is too large, or has single bits")
        data = b"".join(raw.encode(frame, pixels.format) for frame in pixels)
        self.omitted += [f"part of {where}"] * bool(pixels.omitted)
        changes = Changes()
        labels.describe_decoding(changes, pixels)
        native = Element.of(PIXEL_DATA, b"OW" if pixels.format.bits_allocated > 8 else b"OB", data)
        kept = {tag: element for tag, element in elements.items() if tag not in changes.removed}
        return (
            kept
            | {tag: labels.element_of(tag, value) for tag, value in changes.values.items()}
            | {PIXEL_DATA: native}
        )
