"""The instances that an instance points at, as a report, a presentation state or a biplane partner does."""

from collections.abc import Collection, Iterator

from workers.dicom.instance import Instance
from workers.dicom.structure import Element

_REFERENCED_SOP_INSTANCE_UID = 0x00081155
_MAX_UID_BYTES = 128
KEY_OBJECT_SELECTION = "1.2.840.10008.5.1.4.1.1.88.59"
_REJECTION_TITLES = {("DCM", code) for code in ("113001", "113037", "113038", "113039")}
"""For quality, patient safety, a wrong worklist entry and an expired retention period (PS3.16 CID 7010)."""
_SELECTION = (0x0040A375, 0x0040A730)
"""Current Requested Procedure Evidence Sequence and Content Sequence."""


def referenced_uids(instance: Instance, within: Collection[int] | None = None) -> tuple[str, ...]:
    """Return every Referenced SOP Instance UID at any depth, of all sequences or of those `within`."""
    elements = (each for each in instance.elements.values() if within is None or each.tag in within)
    sequences = (each for each in elements if each.items is not None)
    found = (uid for each in sequences for uid in _uids(instance, instance.with_items(each)))
    return tuple(uid for uid in dict.fromkeys(found) if uid and uid != instance.sop_instance_uid)


def rejected_uids(instance: Instance) -> tuple[str, ...]:
    """Return the UIDs that a rejection note rejects. Any other instance rejects none."""
    if instance.sop_class_uid != KEY_OBJECT_SELECTION:
        return ()
    titles = {
        (str(each.get("CodingSchemeDesignator")), str(each.get("CodeValue")))
        for each in instance.values("ConceptNameCodeSequence")
    }
    return referenced_uids(instance, _SELECTION) if titles & _REJECTION_TITLES else ()


def _uids(instance: Instance, sequence: Element) -> Iterator[str]:
    for item in sequence.items or ():
        for element in item:
            if element.items is not None:
                yield from _uids(instance, element)
            elif element.tag == _REFERENCED_SOP_INSTANCE_UID and element.value.length <= _MAX_UID_BYTES:
                yield instance.read(element.value).decode("latin-1").replace("\0", "").strip()
