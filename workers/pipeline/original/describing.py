"""Finding the steps that write a source from its result."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

import numpy as np

from workers.codecs import raw, registry, syntaxes
from workers.codecs.base import CodecError
from workers.codecs.recoding import samples
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA, Span
from workers.heartbeat import beat
from workers.pipeline.original import codings, record
from workers.pipeline.original.codings import Coding
from workers.pipeline.original.record import Operation, OriginalError, Record, Step

_SPARE_BYTES, _FRAME_SPARE_BYTES, _SPARE_SHARE = 2048, 256, 1 / 32
"""What may go on the differences between the source's frames and those coded again. With more, a site that
only wants its pixels would pay noticeably for what it never asks for. Uncompressed frames have no limit."""


def describe(source: Pixels, result: Instance, held: Pixels) -> Record:
    """`held` gives the result's frames. Raises `OriginalError` or `CodecError`."""
    instance = source.instance
    if instance.packed:
        raise OriginalError("it was packed, and packing again may give other bytes")
    if instance.is_inflated:
        raise OriginalError("its data set was deflated, and deflating again may give other bytes")
    attributes, spans = record.attributes(result), _frame_spans(source)
    head, tail = Span(0, spans[0].offset), Span(spans[-1].end, instance.size - spans[-1].end)
    parts = [
        delta(record.read_within_limit(instance, head), attributes),
        _frames(source, spans, _coding(source, result), held),
        _tail(record.read_within_limit(instance, tail), attributes, result),
    ]
    packed = bytearray()
    for step in chain.from_iterable(parts):
        beat()
        packed += step.packed()
        if len(packed) > record.MAX_BYTES:
            raise OriginalError(f"its record would take more than {record.MAX_BYTES >> 20} MiB, the limit")
    digest = hashlib.sha256()
    for chunk in instance.chunks(Span(0, instance.size)):
        digest.update(chunk)
    return Record(instance.size, digest.digest(), bytes(packed))


def _tail(target: bytes, attributes: bytes, result: Instance) -> Iterator[Step]:
    """What follows the frames is sought in what follows them in the result."""
    passed = result.elements[PIXEL_DATA].start - result.dataset_offset
    yield Step(Operation.ATTRIBUTES)
    yield Step(Operation.COPY, passed)
    yield from delta(target, attributes[passed:])


def _frame_spans(source: Pixels) -> list[Span]:
    """They adjoin: each includes the item headers before and within its frame, or a word that it shares."""
    if source.layout.frames:
        ends = [source.layout.frames[0][0].offset, *(frame[-1].end for frame in source.layout.frames)]
    elif source.instance.elements[PIXEL_DATA].fragments is None:
        start, word = source.instance.elements[PIXEL_DATA].value.offset, source.swapped_word_bytes
        bits = raw.stored_bits(source.stored)
        ends = [start + index * bits // (8 * word) * word for index in range(len(source) + 1)]
    else:
        raise OriginalError("its frames were coded together, which cannot be repeated to the byte")
    return [Span(start, end - start) for start, end in pairwise(ends)]


def _coding(source: Pixels, result: Instance) -> Coding:
    syntax = source.layout.syntax
    if syntax in syntaxes.NATIVE:
        return Coding.SAMPLES
    if syntax == syntaxes.JPEG_BASELINE and Pixels(result).holds_jpeg:
        return Coding.HUFFMAN_TABLES if result.syntax == syntax else Coding.SAME_JPEG
    if syntax not in codings.OF_PIXELS:
        raise OriginalError("its frames were in a coding that cannot be repeated to the byte")
    return codings.OF_PIXELS[syntax]


def _frames(source: Pixels, spans: list[Span], coding: Coding, held: Pixels) -> Iterator[Step]:
    """The first frame is tried with all parameters. A later one keeps the winner's, if they will do."""
    spare, favourite = float(record.MAX_BYTES if coding is Coding.SAMPLES else _SPARE_BYTES), 0
    for index, span in enumerate(spans):
        target, candidates = source.instance.read(span), _candidates(source, index, coding)
        spare += _FRAME_SPARE_BYTES + _SPARE_SHARE * span.length
        best: list[Step] = []
        most = spare
        for place in sorted(range(len(candidates)), key=lambda place: place != favourite):
            try:
                reference = codings.code(held, index, coding, candidates[place])
            except CodecError:
                continue
            if found := _within(delta(target, reference), most):
                steps, most = found
                best, favourite = [Step(Operation.FRAME, coding, candidates[place]), *steps], place
                if index:
                    break
        if not best:
            raise OriginalError(f"coding frame {index + 1} again does not give the bytes that it came in")
        spare -= most
        yield from best


def _within(steps: Iterable[Step], most_bytes: float) -> tuple[list[Step], int] | None:
    """The steps and their size, unless that is too large."""
    taken, size = [], 0
    for step in steps:
        taken.append(step)
        size += len(step.packed())
        if size > most_bytes:
            return None
    return taken, size


def _candidates(source: Pixels, index: int, coding: Coding) -> list[bytes]:
    if coding is Coding.SAME_JPEG:
        return [b""]
    if coding is Coding.SAMPLES:
        stored, word = source.stored, source.swapped_word_bytes
        bits = stored.bits_stored if source.has_extended_signs else stored.bits_allocated
        leading = 0 if source.layout.frames else index * raw.stored_bits(stored) % (8 * word)
        return [samples.parameters(stored, bits, word, leading)]
    with registry.codec_errors(f"reading the headers of frame {index + 1}"):
        return list(codings.module(coding).candidates(source.coded(index)))


_NEAR_KEY, _NEAR_BYTES = 6, 256
"""The shortest value and the tag after it are six bytes, whatever the VR encoding."""
_FAR_KEY, _FAR_BYTES = 12, 1 << 16
_PATIENCE = 16
"""After this many misses the search looks far as well, and its stride grows."""


def delta(target: bytes, reference: bytes) -> Iterator[Step]:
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
