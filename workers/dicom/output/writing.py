"""Writing an instance again: the source's attributes, some changes, and new pixel data."""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from workers import VERSION
from workers.codecs import raw
from workers.codecs.base import CodecError, Frame, PixelFormat
from workers.dicom import values
from workers.dicom.dictionary import tag_of
from workers.dicom.encodings import EXPLICIT, Encoding, encoding_of
from workers.dicom.instance import CHUNK_BYTES, Instance
from workers.dicom.output.labels import Changes
from workers.dicom.structure import ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED, Element, Span
from workers.dicom.transcode import header

IMPLEMENTATION_UID = "2.25.123680497427301583946620571840932715663"
IMPLEMENTATION_NAME = f"PACSPRESS{VERSION}"[:16]

PixelWriter = Callable[[BinaryIO, bool], None]
"""Writes the whole Pixel Data element; the flag asks for an implicit VR."""


def write_instance(
    path: Path, source: Instance, syntax: str, changes: Changes, pixel_data: PixelWriter | None = None
) -> None:
    """Write any data set that can be read in a sound encoding, which makes the repairs that it lists.

    Without `pixel_data`, the source's is copied like any other attribute.
    """
    encoding = encoding_of(syntax) or (source.encoding if syntax == source.syntax else EXPLICIT)
    uid = changes.values.get(tag_of("SOPInstanceUID"), source.sop_instance_uid)
    with path.open("wb", buffering=CHUNK_BYTES) as file:
        file.write(file_header(source.sop_class_uid, uid, syntax, b"".join(source.carried_meta.values())))
        tags = tags_written(source, changes)
        if pixel_data is None:
            parts = attributes(source, changes, tags, encoding)
            file.writelines(_deflated(parts) if encoding.deflated else parts)
            return
        place = tags.index(PIXEL_DATA)
        file.writelines(attributes(source, changes, tags[:place], encoding))
        pixel_data(file, encoding.implicit)
        file.writelines(attributes(source, changes, tags[place + 1 :], encoding))


def write_bare(
    path: Path, sop_class_uid: str, sop_instance_uid: str, syntax: str, fragments: Iterable[bytes]
) -> None:
    """Write a file whose data set has only the SOP UIDs and these fragments of Pixel Data."""
    with path.open("wb") as file:
        file.write(file_header(sop_class_uid, sop_instance_uid, syntax))
        file.write(_text(0x00080016, b"UI", sop_class_uid) + _text(0x00080018, b"UI", sop_instance_uid))
        fragmented(fragments)(file, False)


def tags_written(source: Instance, changes: Changes) -> list[int]:
    """Group lengths are left out: they are retired, and describe an encoding that is gone."""
    kept = {tag for tag in source.elements if tag & 0xFFFF} - changes.removed
    return sorted(kept | source.supplied.keys() | changes.values.keys())


def attributes(source: Instance, changes: Changes, tags: list[int], encoding: Encoding) -> Iterator[bytes]:
    """The elements with these tags, encoded. Neighbours that stay as they are get copied in one piece."""
    new = source.supplied | changes.values
    start = end = 0
    for tag in tags:
        element = None if tag in new else source.elements[tag]
        copied = element is not None and element.verbatim and encoding.is_explicit_little
        if not (element and copied and element.start == end):
            yield from source.chunks(Span(start, end - start))
            start = end = element.start if element else 0
        if element is None:
            yield from _changed(source, tag, new[tag], encoding)
        elif copied:
            end = element.end
        else:
            yield from source.encoded(element, encoding)
    yield from source.chunks(Span(start, end - start))


def _changed(source: Instance, tag: int, value: object, encoding: Encoding) -> Iterable[bytes]:
    if isinstance(value, Element):
        return source.encoded(value, encoding)
    return [values.encode(tag, value, source.values("SpecificCharacterSet"), implicit=encoding.implicit)]


def _deflated(parts: Iterable[bytes]) -> Iterator[bytes]:
    """With no zlib header, and padded to an even length (PS3.5 A.5)."""
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    length = 0
    for data in map(deflater.compress, parts):
        length += len(data)
        yield data
    last = deflater.flush()
    yield last + bytes((length + len(last)) % 2)


def file_header(sop_class_uid: str, sop_instance_uid: str, syntax: str, more: bytes = b"") -> bytes:
    """Preamble and file meta information (PS3.10 7.1)."""
    texts = {0x02: sop_class_uid, 0x03: sop_instance_uid, 0x10: syntax, 0x12: IMPLEMENTATION_UID}
    group = header(0x00020001, b"OB", 2) + b"\0\1"
    group += b"".join(_text(0x00020000 | number, b"UI", text) for number, text in texts.items())
    group += _text(0x00020013, b"SH", IMPLEMENTATION_NAME) + more
    return bytes(128) + b"DICM" + header(0x00020000, b"UL", 4) + struct.pack("<L", len(group)) + group


def _text(tag: int, vr: bytes, text: str) -> bytes:
    value = text.encode("latin-1")
    value += (b"\0" if vr == b"UI" else b" ") * (len(value) % 2)
    return header(tag, vr, len(value)) + value


def encapsulated(frames: Iterable[bytes], count: int) -> PixelWriter:
    """One fragment a frame, and an offset table if there are several."""
    if count == 1:
        return fragmented(frames)

    def write(file: BinaryIO, _implicit: bool) -> None:
        file.write(header(PIXEL_DATA, b"OB", UNDEFINED) + header(ITEM, b"", 4 * count) + bytes(4 * count))
        first = file.tell()
        offsets = _write_fragments(file, frames)
        if len(offsets) != count or offsets[-1] > UNDEFINED:
            raise CodecError("the frames do not fit the offset table, which addresses 4 GiB")
        end = file.tell()
        file.seek(first - 4 * count)
        file.write(struct.pack(f"<{count}L", *offsets))
        file.seek(end)

    return write


def fragmented(fragments: Iterable[bytes]) -> PixelWriter:
    """Fragments with an empty offset table. Odd ones gain a zero byte."""

    def write(file: BinaryIO, _implicit: bool) -> None:
        file.write(header(PIXEL_DATA, b"OB", UNDEFINED) + header(ITEM, b"", 0))
        _write_fragments(file, fragments)

    return write


def single_fragment(stream: BinaryIO) -> PixelWriter:
    """A whole seekable file, such as a video, as one fragment."""

    def write(file: BinaryIO, _implicit: bool) -> None:
        length = stream.seek(0, 2)
        stream.seek(0)
        file.write(header(PIXEL_DATA, b"OB", UNDEFINED) + header(ITEM, b"", 0))
        file.write(header(ITEM, b"", _even(length, "the stream")))
        file.writelines(iter(lambda: stream.read(CHUNK_BYTES), b""))
        file.write(bytes(length % 2) + header(SEQUENCE_END, b"", 0))

    return write


def native(frames: Iterable[Frame], fmt: PixelFormat, count: int) -> PixelWriter:
    """Frames back to back, with padding only after the last (PS3.5 8.1.1)."""

    def write(file: BinaryIO, implicit: bool) -> None:
        length = -(-raw.stored_bits(fmt) * count // 8)
        vr = b"" if implicit else b"OW" if fmt.bits_allocated > 8 else b"OB"
        file.write(header(PIXEL_DATA, vr, _even(length, "the uncompressed pixel data")))
        file.writelines(
            _packed(frames) if fmt.bits_allocated == 1 else (raw.encode(frame, fmt) for frame in frames)
        )
        file.write(bytes(length % 2))

    return write


def _even(length: int, what: str) -> int:
    if length + 1 >= UNDEFINED:
        raise CodecError(f"{what} is larger than the 4 GiB that one DICOM element can hold")
    return length + length % 2


def _packed(frames: Iterable[Frame]) -> Iterator[bytes]:
    rest = np.empty(0, np.uint8)
    for frame in frames:
        bits = np.concatenate([rest, frame.ravel()])
        whole, rest = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(whole, bitorder="little").tobytes()
    yield np.packbits(rest, bitorder="little").tobytes()


def _write_fragments(file: BinaryIO, fragments: Iterable[bytes]) -> list[int]:
    first, offsets = file.tell(), []
    for fragment in fragments:
        offsets.append(file.tell() - first)
        file.writelines(
            (header(ITEM, b"", _even(len(fragment), "a frame")), fragment, bytes(len(fragment) % 2))
        )
    file.write(header(SEQUENCE_END, b"", 0))
    return offsets
