"""Bytes described by where they differ from a reference that holds much the same, in the same order."""

from collections.abc import Iterator

import numpy as np

from workers.pipeline.original.record import Operation, Step

_NEAR_KEY, _NEAR_BYTES = 6, 256
"""The shortest value and the tag after it are six bytes, whatever the VR encoding."""
_FAR_KEY, _FAR_BYTES = 12, 1 << 16
_PATIENCE = 16
"""After this many misses the search looks far as well, and its stride grows."""


def steps(target: bytes, reference: bytes) -> Iterator[Step]:
    """Literals and copies that write `target`. The time is about linear in its length."""
    done = at = cursor = misses = 0
    while at < len(target):
        found = _find(target, at, reference, cursor, cursor + at - done, far=misses >= _PATIENCE)
        if found < 0:
            at, misses = at + 1 + misses // _PATIENCE, misses + 1
            continue
        while at > done and found and target[at - 1] == reference[found - 1]:
            at, found = at - 1, found - 1
        if at > done:
            yield Step(Operation.LITERAL, data=target[done:at])
        length = _common_length(target, at, reference, found)
        yield Step(Operation.COPY, found - cursor, length=length)
        done = at = at + length
        cursor, misses = found + length, 0
    if done < len(target):
        yield Step(Operation.LITERAL, data=target[done:])


def _find(target: bytes, at: int, reference: bytes, cursor: int, abreast: int, *, far: bool) -> int:
    """`cursor` is where the last copy ended, and `abreast` as far beyond it as the target has got since."""
    if not far:
        key = target[at : at + _NEAR_KEY]
        return reference.find(key, cursor, cursor + _NEAR_BYTES) if len(key) == _NEAR_KEY else -1
    key = target[at : at + _FAR_KEY]
    for start in (cursor, max(0, abreast - _FAR_BYTES), max(0, cursor - _FAR_BYTES)):
        if len(key) == _FAR_KEY and (found := reference.find(key, start, start + 2 * _FAR_BYTES)) >= 0:
            return found
    return -1


def _common_length(one: bytes, at: int, other: bytes, other_at: int) -> int:
    most, length, size = min(len(one) - at, len(other) - other_at), 0, 256
    while size := min(size, most - length):
        ours = np.frombuffer(one, np.uint8, size, at + length)
        differing = ours != np.frombuffer(other, np.uint8, size, other_at + length)
        if differing[first := int(differing.argmax())]:
            return length + first
        length, size = length + size, min(8 * size, 1 << 20)
    return length
