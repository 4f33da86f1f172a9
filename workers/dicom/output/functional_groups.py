"""The functional groups of Enhanced XA and XRF instances (PS3.3 C.7.6.16 and C.8.19)."""

from collections.abc import Iterator, Sequence

from workers.dicom.dictionary import tag_of
from workers.dicom.instance import Instance
from workers.dicom.output import labels
from workers.dicom.output.labels import Changes, Code, Item
from workers.dicom.structure import Element

ENHANCED_XRAY = ("1.2.840.10008.5.1.4.1.1.12.1.1", "1.2.840.10008.5.1.4.1.1.12.2.1")
_SHARED, _PER_FRAME = "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"
_DERIVATION = "DerivationImageSequence"
_PROPERTIES = "FramePixelDataPropertiesSequence"
_IN_GROUPS = ("DerivationDescription", "DerivationCodeSequence", "SourceImageSequence")
"""Where other images have these at the top level, enhanced ones have them for each frame."""


def is_enhanced(source: Instance) -> bool:
    return _PER_FRAME in source or _SHARED in source


def obstacle_to_deriving(source: Instance) -> str | None:
    """Why the labels of a derived instance could not be kept true."""
    if not is_enhanced(source):
        return None
    if source.sop_class_uid not in ENHANCED_XRAY:
        return "it is an enhanced multi-frame instance other than Enhanced XA or XRF"
    if source.text("ConcatenationUID"):
        return "it is part of a concatenation, whose parts must stay alike"
    sequences = [source.elements[tag_of(name)] for name in (_SHARED, _PER_FRAME) if name in source]
    if any(each.items is None or each.holds_fragments for each in sequences):
        return "its functional groups cannot be rewritten"
    if len(_groups(source, _PER_FRAME)) not in (0, source.frame_count):
        return "it does not have functional groups for each of its frames"
    return None


def macros(source: Instance, *keywords: str) -> Iterator[list[Instance]]:
    """For each frame, the items of these macros that apply to it. Frames that are alike come once."""
    shared = [element for group in _groups(source, _SHARED) for element in group]
    tags, seen = set(map(tag_of, keywords)), set()
    for group in _groups(source, _PER_FRAME) or [[]]:
        found = [element for element in (*shared, *group) if element.tag in tags]
        if (values := tuple(source.read(element.value) for element in found)) not in seen:
            seen.add(values)
            items = (item for element in found for item in element.items or ())
            yield [source.view({each.tag: each for each in item}, source.syntax) for item in items]


def mark_derived(changes: Changes, source: Instance, description: str, codes: Sequence[Code]) -> None:
    """After `labels.mark_derived`: say of each frame what that says of the instance."""
    for keyword in _IN_GROUPS:
        changes.values.pop(tag_of(keyword), None)
    shared = [_with_derived_type(source, group) for group in _groups(source, _SHARED)]
    frames = [_with_derived_type(source, group) for group in _groups(source, _PER_FRAME)]
    # A macro is either shared or in every frame's group, so ours goes where an earlier one is.
    if not frames or any(_find(group, _DERIVATION) for group in shared):
        record = _derivation(source, description, codes)
        shared = [_with_item(group, _DERIVATION, record) for group in shared or [[]]]
    else:
        frames = [
            _with_item(
                group, _DERIVATION, _derivation(source, description, codes, ReferencedFrameNumber=number)
            )
            for number, group in enumerate(frames, 1)
        ]
    for keyword, groups in ((_SHARED, shared), (_PER_FRAME, frames)):
        if groups:
            changes.set(keyword, labels.element_of(tag_of(keyword), groups))
    labels.append_items(changes, source, "SourceImageEvidenceSequence", _evidence(source))


def _groups(source: Instance, keyword: str) -> list[Item]:
    element = source.elements.get(tag_of(keyword))
    return (source.with_items(element).items or []) if element and element.items is not None else []


def _find(item: Item, keyword: str) -> Element | None:
    tag = tag_of(keyword)
    return next((element for element in item if element.tag == tag), None)


def _with(item: Item, keyword: str, value: object) -> Item:
    new = labels.element_of(tag_of(keyword), value)
    return sorted([*(each for each in item if each.tag != new.tag), new], key=lambda each: each.tag)


def _with_item(group: Item, keyword: str, item: Item) -> Item:
    earlier = _find(group, keyword)
    return _with(group, keyword, [*((earlier and earlier.items) or []), item])


def _with_derived_type(source: Instance, group: Item) -> Item:
    properties = _find(group, _PROPERTIES)
    if properties is None or not properties.items:
        return group

    def derived(item: Item) -> Item:
        stated = source.view({each.tag: each for each in item}, source.syntax).values("FrameType")
        return _with(
            item, "FrameType", ["DERIVED", *((stated or source.values("ImageType"))[1:] or ["PRIMARY"])]
        )

    return _with(group, _PROPERTIES, list(map(derived, properties.items)))


def _derivation(source: Instance, description: str, codes: Sequence[Code], **frame: int) -> Item:
    """PS3.3 C.7.6.16.2.6."""
    return labels.item_of(
        DerivationDescription=description,
        DerivationCodeSequence=list(map(labels.code_item, codes)),
        SourceImageSequence=[labels.source_image(source, codes, SpatialLocationsPreserved="YES", **frame)],
    )


def _evidence(source: Instance) -> Item:
    """Required wherever a Source Image Sequence is (PS3.3 C.8.19.2)."""
    instance = labels.item_of(
        ReferencedSOPClassUID=source.sop_class_uid, ReferencedSOPInstanceUID=source.sop_instance_uid
    )
    series = labels.item_of(
        SeriesInstanceUID=source.text("SeriesInstanceUID"), ReferencedSOPSequence=[instance]
    )
    return labels.item_of(StudyInstanceUID=source.text("StudyInstanceUID"), ReferencedSeriesSequence=[series])
