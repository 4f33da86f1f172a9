"""A DICOM file, opened: proved whole, with its attributes read on demand."""

import logging
import os
import tempfile
import warnings
import zlib
from collections.abc import Iterator, MutableSequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self

from workers.codecs import syntaxes
from workers.dicom import limits
from workers.dicom.dictionary import tag_of
from workers.dicom.errors import CutShortError, DicomError, LimitError, NotDicomError
from workers.dicom.structure import SEQUENCE_END, Element, MalformedError, Span, Walker, tag_name
from workers.dicom.transcode import Transcoder, vr_of

CHUNK_BYTES = 1 << 20
_MEDIA_DIRECTORY = "1.2.840.10008.1.3.10"
_PADDING_BYTES = 1 << 16
_RT_DOSE = "1.2.840.10008.5.1.4.1.1.481.2"  # may hold histograms and no grid
_ASCII_VRS = (b"UI", b"CS", b"IS", b"DS", b"DA", b"TM", b"AE")
_CHARACTER_SET, _PIXEL_REPRESENTATION = 0x00080005, 0x00280103

# pydicom's complaints about values quote them, and a value may be a patient's name.
logging.getLogger("pydicom").disabled = True
warnings.filterwarnings("ignore", module=r"pydicom\.")


class Instance:
    """Use as a context manager. Opening raises `DicomError` for a file that is not whole DICOM."""

    def __init__(self, path: Path, *, meta_only: bool = False) -> None:
        """With `meta_only`, the data set is left unread: only the size, UIDs and syntax are known."""
        self.path = path
        self.meta: dict[int, Element] = {}
        self.elements: dict[int, Element] = {}
        self.defect: str | None = None
        """Why the data set cannot safely be written again, if so. The file can still be kept."""
        self.has_preamble = False
        with ExitStack() as self._files:
            self.file: BinaryIO = self._files.enter_context(path.open("rb"))
            self.size = self._length = os.fstat(self.file.fileno()).st_size
            self._parse_meta()
            if not meta_only:
                self._parse_dataset()
            self._files = self._files.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def __contains__(self, name: str | int) -> bool:
        return tag_of(name) in self.elements

    @property
    def sop_class_uid(self) -> str:
        return self.text("SOPClassUID") or self._meta_text.get(0x00020002, "")

    @property
    def sop_instance_uid(self) -> str:
        return self.text("SOPInstanceUID") or self._meta_text.get(0x00020003, "")

    @property
    def has_sound_meta(self) -> bool:
        """Whether the file is Part 10, with meta information that agrees with its data set."""
        stated = [self._meta_text.get(tag) for tag in (0x00020002, 0x00020003, 0x00020010)]
        return self.has_preamble and stated == [self.sop_class_uid, self.sop_instance_uid, self.syntax]

    @property
    def frame_count(self) -> int:
        return int(self.number("NumberOfFrames") or 1)

    def value(self, name: str | int) -> Any:
        """An attribute as pydicom gives it, or None if it is absent, empty or unreadable."""
        element = self.elements.get(tag_of(name))
        if element is None:
            return None
        from workers.dicom import values

        context = [
            self.elements[tag] for tag in (_CHARACTER_SET,) if tag in self.elements and tag < element.tag
        ]
        encoded = b"".join(part for each in (*context, element) for part in self.encoded(each))
        return values.decode(encoded, element.tag)

    def values(self, name: str | int) -> list[Any]:
        """An attribute's values, or a sequence's items; an empty list where `value` gives None."""
        value = self.value(name)
        if value is None:
            return []
        return list(value) if isinstance(value, MutableSequence) else [value]

    def text(self, name: str | int) -> str:
        """An attribute as text, several values joined by backslashes. Empty where `value` gives None."""
        element = self.elements.get(tag_of(name))
        if element and element.value.length < 1024 and vr_of(element, signed=False) in _ASCII_VRS:
            return self.read(element.value).decode("latin-1").strip("\0 ")
        if element is None or element.items is not None:
            return ""
        return "\\".join(str(value) for value in self.values(name) if not isinstance(value, bytes))

    def number(self, name: str | int) -> float | None:
        """An attribute's first value, if that is a finite number."""
        element = self.elements.get(tag_of(name))
        if element and element.value.length == 2 and vr_of(element, signed=True) == b"US":
            return int.from_bytes(self.read(element.value), "little" if element.order == "<" else "big")
        try:
            number = float(self.text(name).split("\\")[0])
        except ValueError:
            return None
        return number if abs(number) < float("inf") else None

    def read(self, span: Span) -> bytes:
        data = os.pread(self.file.fileno(), span.length, span.offset)
        if len(data) != span.length:
            raise CutShortError("the file became shorter while it was being read")
        return data

    def chunks(self, span: Span) -> Iterator[bytes]:
        end = span.offset + span.length
        for offset in range(span.offset, end, CHUNK_BYTES):
            yield self.read(Span(offset, min(CHUNK_BYTES, end - offset)))

    def with_items(self, element: Element) -> Element:
        """A sequence with its items, which opening does not keep in memory."""
        walker = Walker(self.file, self._length, keep_items=True)
        return walker.element(element.start, element.order, bool(element.vr))

    def encoded(self, element: Element, *, implicit: bool = False) -> Iterator[bytes]:
        """An element in little endian, with its value unchanged."""
        if element.verbatim and not implicit:
            return self.chunks(Span(element.start, element.end - element.start))
        whole = element if element.items is None else self.with_items(element)
        return Transcoder(self.chunks, implicit).encode(whole, signed=self._signed)

    @cached_property
    def _signed(self) -> bool:
        element = self.elements.get(_PIXEL_REPRESENTATION)
        return element is not None and element.value.length == 2 and any(self.read(element.value))

    def _parse_meta(self) -> None:
        if self.size > limits.MAX_FILE_BYTES:
            raise LimitError(f"the file is larger than {limits.MAX_FILE_BYTES // limits.GIB} GiB, the limit")
        self.dataset_offset = self._read_meta(self._find_start())
        self._meta_text = {
            tag: self.read(element.value).decode("latin-1").strip("\0 ")
            for tag, element in self.meta.items()
            if element.value.length < 256
        }
        later = [element for tag, element in sorted(self.meta.items()) if tag > 0x00020013]
        if any(element.value.length > CHUNK_BYTES or element.items is not None for element in later):
            self.defect, later = "its file meta information holds a sequence or a very long value", []
        encode = Transcoder(self.chunks, implicit=False).encode
        self.carried_meta = b"".join(part for element in later for part in encode(element, signed=False))
        """AE titles and private meta information, encoded. The rest of the group describes the writer."""
        self.syntax = self._meta_text.get(0x00020010, "")
        """The transfer syntax UID; worked out from the bytes where the file names none."""

    def _parse_dataset(self) -> None:
        at = self.dataset_offset
        if self.syntax == syntaxes.DEFLATED:
            self._inflate(at)
            at = 0
        self._read_dataset(at)
        self._require_content()

    def _find_start(self) -> int:
        head = self.file.read(132)
        self.has_preamble = head[128:] == b"DICM"
        if self.has_preamble:
            return 132
        if head.startswith(b"DICM"):
            return 4
        # With no preamble, a file starts with one of the first, short elements of group 2 or 8.
        little = head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == head[7:8] == b"\0"
        if len(head) >= 16 and (little or head.startswith(b"\0\x08\0")):
            return 0
        raise NotDicomError("the file is not DICOM: " + ("it has no DICM marker" if head else "it is empty"))

    def _read_meta(self, at: int) -> int:
        walker = Walker(self.file, self._length)
        try:
            while os.pread(self.file.fileno(), 2, at) == b"\2\0":
                element = walker.element(at, "<", walker.looks_explicit(at))
                self.meta[element.tag] = element
                at = element.end
        except MalformedError as error:
            raise DicomError(f"the file meta information is damaged: {error}") from error
        return at

    def _inflate(self, at: int) -> None:
        inflated = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        limit = min(limits.MAX_FILE_BYTES, max(limits.GIB // 4, limits.MAX_INFLATION * self.size))
        try:
            for chunk in self.chunks(Span(at, self.size - at)):
                while not inflater.eof and (data := inflater.decompress(chunk, CHUNK_BYTES)):
                    inflated.write(data)
                    chunk = inflater.unconsumed_tail
                    if inflated.tell() > limit:
                        raise LimitError(f"the file inflates to more than {limit:,} bytes, its limit")
        except zlib.error as error:
            raise DicomError(f"the deflated data set is damaged: {error}") from error
        if not inflater.eof:
            raise CutShortError("the file is cut short: its deflated data set does not end")
        inflated.flush()
        self.file, self._length = inflated, inflated.tell()

    def _read_dataset(self, at: int) -> None:
        walker = Walker(self.file, self._length)
        explicit = walker.looks_explicit(at)
        if not self.syntax:
            big = os.pread(self.file.fileno(), 2, at) == b"\0\x08"
            little = syntaxes.EXPLICIT_LITTLE if explicit else syntaxes.IMPLICIT_LITTLE
            self.syntax = syntaxes.EXPLICIT_BIG if big else little
        order = ">" if self.syntax == syntaxes.EXPLICIT_BIG else "<"
        end = self._padding_start(at)
        while at < end:
            if len(self.elements) > limits.MAX_ATTRIBUTES:
                raise LimitError(f"the file has more than {limits.MAX_ATTRIBUTES:,} attributes, the limit")
            try:
                element = walker.element(at, order, explicit)
            except MalformedError as error:
                self.defect = str(error)
                return
            at = element.end
            misplaced = element.tag >> 16 in (0x0002, 0xFFFE) and element.tag != SEQUENCE_END
            if element.tag in self.elements or misplaced:
                self.defect = f"element {tag_name(element.tag)} is repeated or out of place"
                return
            if element.tag != SEQUENCE_END:  # some scanners close their pixel data twice
                self.elements[element.tag] = element

    def _padding_start(self, first: int) -> int:
        """Some writers fill their last block with zeros. An element may end there, but none starts there."""
        tail = self.read(Span(start := max(first, self._length - _PADDING_BYTES), self._length - start))
        return start + len(tail.rstrip(b"\0"))

    def _require_content(self) -> None:
        if not self.elements:
            if self.has_preamble and not self.defect:
                raise CutShortError("the file is cut short: it ends before its data set")
            raise NotDicomError("the file is not DICOM: it holds no data set")
        if self.sop_class_uid == _MEDIA_DIRECTORY:
            raise NotDicomError("the file is a DICOMDIR, which lists instances and is none itself")
        if not (self.sop_class_uid and self.sop_instance_uid):
            raise DicomError("the file is not a DICOM instance: it has no SOP Class UID or SOP Instance UID")
        if self.defect or max(self.elements) >= 0x7FE00008 or self.sop_class_uid == _RT_DOSE:
            return
        if self.number("Rows") and "BitsAllocated" in self and "PixelDataProviderURL" not in self:
            raise CutShortError("the file is cut short: it describes an image but ends before the pixel data")
