"""Digital signatures (PS3.3 C.12.1.1.3), which a change to what they sign makes void."""

import struct
from collections.abc import Iterable

from workers.dicom.dictionary import tag_of
from workers.dicom.instance import Instance
from workers.dicom.output.labels import Changes

_SIGNATURES, _PARAMETERS = "DigitalSignaturesSequence", "MACParametersSequence"
_SIGNED = tag_of("DataElementsSigned")


def remove_void(changes: Changes, source: Instance, recoded: Iterable[int] = ()) -> bool:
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
