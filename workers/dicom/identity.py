"""Whether two files hold the same instance, though toolkits have encoded it differently."""

import hashlib
from collections.abc import Iterator

from workers.dicom.instance import Instance
from workers.dicom.structure import Element

_TRAILING_PADDING = 0xFFFCFFFC


def same_content(first: Instance, second: Instance) -> bool:
    """Compares values, not lengths, VRs, byte order or offset tables. Pixels are not decoded."""
    return not first.defect and not second.defect and _digest(first) == _digest(second)


def _digest(instance: Instance) -> bytes:
    digest = hashlib.sha256()
    for tag, element in sorted(instance.elements.items()):
        if tag & 0xFFFF == 0 or tag == _TRAILING_PADDING:
            continue
        for chunk in _canonical(instance, element):
            digest.update(chunk)
    return digest.digest()


def _canonical(instance: Instance, element: Element) -> Iterator[bytes]:
    if element.fragments is None:
        yield from instance.encoded(element, implicit=True)
        return
    for fragment in element.fragments[1:]:
        yield from instance.chunks(fragment)
