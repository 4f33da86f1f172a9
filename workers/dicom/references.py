"""The instances that an instance points at, as a report, a presentation state or a biplane partner does."""

from collections.abc import Iterator

from workers.dicom.instance import Instance
from workers.dicom.structure import Element

_REFERENCED_SOP_INSTANCE_UID = 0x00081155
_MAX_UID_BYTES = 128


def referenced_uids(instance: Instance) -> tuple[str, ...]:
    """Every Referenced SOP Instance UID, at any depth."""
    sequences = (each for each in instance.elements.values() if each.items is not None)
    found = (uid for each in sequences for uid in _uids(instance, instance.with_items(each)))
    return tuple(uid for uid in dict.fromkeys(found) if uid and uid != instance.sop_instance_uid)


def _uids(instance: Instance, sequence: Element) -> Iterator[str]:
    for item in sequence.items or ():
        for element in item:
            if element.items is not None:
                yield from _uids(instance, element)
            elif element.tag == _REFERENCED_SOP_INSTANCE_UID and element.value.length <= _MAX_UID_BYTES:
                yield instance.read(element.value).decode("latin-1").replace("\0", "").strip()
