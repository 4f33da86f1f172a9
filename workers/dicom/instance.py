"""A DICOM file, opened: proved whole, with its attributes read on demand."""

import copy
import os
import re
import shutil
from collections.abc import Iterator, MutableSequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self

from pydicom.dataelem import DataElement

from workers.codecs import syntaxes
from workers.dicom import limits, values
from workers.dicom.dictionary import tag_of
from workers.dicom.encapsulation import Encapsulation
from workers.dicom.encodings import EXPLICIT, Encoding, encoding_of
from workers.dicom.errors import DicomError, LimitError
from workers.dicom.parsing import deflate, meta, packed, pixel_coding, wholeness
from workers.dicom.parsing.dataset import DataSetReader
from workers.dicom.parsing.headers import CHUNK_BYTES as CHUNK_BYTES
from workers.dicom.parsing.headers import Headers
from workers.dicom.parsing.walker import Walker
from workers.dicom.repairs import Findings, Repair
from workers.dicom.structure import PIXEL_DATA, Element, Span
from workers.dicom.transcode import Transcoder, vr_of

_ASCII_VRS = (b"UI", b"CS", b"IS", b"DS", b"DA", b"TM", b"AE")
_SHORT_BYTES = 1024
_PLAIN_TEXT = re.compile(rb"[\w ^.,/()+-]*")
"""It is one value, and the same in every character set, so reading it needs no pydicom."""
_CHARACTER_SET, _PIXEL_REPRESENTATION = 0x00080005, 0x00280103
_COLOUR_MODEL, _OF_JPEG_2000 = 0x00280004, ("YBR_RCT", "YBR_ICT")
"""Some toolkits decompress JPEG 2000, which gives RGB, and leave its label."""
_SOP_UIDS = {0x00080016: meta.SOP_CLASS, 0x00080018: meta.SOP_INSTANCE}


class Instance:
    """Use as a context manager. Opening raises `DicomError` for a file that is not whole DICOM."""

    def __init__(
        self, path: Path, *, meta_only: bool = False, is_new: bool = False, scratch: Path | None = None
    ) -> None:
        """With `meta_only`, the data set is left unread: only the size, UIDs and syntax are known.

        A file that `is_new`, and so is not stored yet, is held to the tighter of `limits.most_elements`.
        A deflated data set is inflated in `scratch`, or else beside the file, under no name. A packed file is
        unpacked there, and all but `path`, `size` and `stored_syntax` then describes the file inside it.
        """
        self.path = path
        self.elements: dict[int, Element] = {}
        self.supplied: dict[int, Element] = {}
        """What a written file gains: SOP UIDs from the file meta information, and a true colour model."""
        self.unreadable: str | None = None
        """Why the data set cannot be read to its end, if so. Such a file can only be kept as it is."""
        self.encoding = EXPLICIT
        """How a data set under `syntax` is to be encoded."""
        self.is_inflated = False
        """Whether spans count in a deflated data set's inflated bytes, and not in the file's."""
        self.packed: packed.Content | None = None
        """What is inside, if the file is packed."""
        with ExitStack() as self._files:
            self.file: BinaryIO = self._files.enter_context(path.open("rb"))
            self.size = os.fstat(self.file.fileno()).st_size
            if self.size > limits.MAX_FILE_BYTES:
                raise LimitError(
                    f"the file is larger than {limits.MAX_FILE_BYTES // limits.GIB} GiB, the limit"
                )
            self._read_meta(self.size)
            if not meta_only:
                self._read_dataset(scratch or path.parent, is_new)
                self._unpack(scratch or path.parent, is_new)
            self._files = self._files.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def __contains__(self, name: str | int) -> bool:
        return tag_of(name) in self.elements

    @property
    def stored_syntax(self) -> str:
        """The transfer syntax of the bytes at `path`."""
        return syntaxes.ARCHIVE if self.packed else self.syntax

    @property
    def end(self) -> int:
        """The length of what spans count in, which is `size` unless the file is deflated or packed."""
        return self._headers.size

    @property
    def repairs(self) -> tuple[str, ...]:
        """What writing the data set anew repairs. With none, its bytes may be sent as they are."""
        unreadable = (
            [f"The data set cannot be read to its end: {self.unreadable}."] if self.unreadable else []
        )
        return (*self._findings.sentences(), *unreadable)

    @property
    def omitted(self) -> tuple[str, ...]:
        """What the file holds that may have a meaning, and that a file written anew lacks."""
        return self._findings.omissions()

    @property
    def sop_class_uid(self) -> str:
        return self.text("SOPClassUID") or self._meta.texts.get(meta.SOP_CLASS, "")

    @property
    def sop_instance_uid(self) -> str:
        return self.text("SOPInstanceUID") or self._meta.texts.get(meta.SOP_INSTANCE, "")

    @property
    def implementation_uid(self) -> str:
        return self._meta.texts.get(meta.IMPLEMENTATION, "")

    @property
    def has_preamble(self) -> bool:
        return self._meta.has_preamble

    @property
    def has_sound_meta(self) -> bool:
        """Whether the file is Part 10, with meta information that agrees with its data set."""
        stated = [
            self._meta.texts.get(tag) for tag in (meta.SOP_CLASS, meta.SOP_INSTANCE, meta.TRANSFER_SYNTAX)
        ]
        agrees = stated == [self.sop_class_uid, self.sop_instance_uid, self.syntax]
        return self.has_preamble and self._meta.regular and agrees

    @property
    def frame_count(self) -> int:
        return int(self.number("NumberOfFrames") or 1)

    def decoded(self, name: str | int) -> DataElement | None:
        """An attribute as pydicom gives it, or None if it is absent or unreadable."""
        element, sets = self.elements.get(tag_of(name)), self.elements.get(_CHARACTER_SET)
        if element is None:
            return None
        character_set = self.read(sets.value) if sets and sets.value.length < _SHORT_BYTES else b""
        return values.decode(b"".join(self.encoded(element)), element.tag, character_set)

    def value(self, name: str | int) -> Any:
        """An attribute's value, or None if it is absent, empty or unreadable."""
        element = self.decoded(name)
        return None if element is None or element.is_empty else element.value

    def values(self, name: str | int) -> list[Any]:
        """An attribute's values, or a sequence's items; an empty list where `value` gives None."""
        value = self.value(name)
        if value is None:
            return []
        return list(value) if isinstance(value, MutableSequence) else [value]

    def text(self, name: str | int) -> str:
        """An attribute as text, several values joined by backslashes. Empty where `value` gives None."""
        element = self.elements.get(tag_of(name))
        if element and element.value.length < _SHORT_BYTES:
            if (vr := vr_of(element, signed=False)) in _ASCII_VRS:
                return self.read(element.value).decode("latin-1").strip("\0 ")
            if vr in (b"LO", b"SH", b"PN") and _PLAIN_TEXT.fullmatch(value := self.read(element.value)):
                return value.decode().rstrip()
        if element is None or element.items is not None:
            return ""
        return "\\".join(str(value) for value in self.values(name) if not isinstance(value, bytes))

    def number(self, name: str | int) -> float | None:
        """An attribute's first value, if that is a number. `reading.numbers` tells absent from unreadable."""
        element = self.elements.get(tag_of(name))
        if element and element.value.length == 2 and vr_of(element, signed=True) == b"US":
            return int.from_bytes(self.read(element.value), "little" if element.order == "<" else "big")
        return values.number(self.text(name).split("\\")[0])

    def read(self, span: Span) -> bytes:
        return self._headers.read(span)

    def peek(self, offset: int, length: int) -> bytes:
        """As `read`, through a buffer: for many small values that follow each other."""
        return self._headers.peek(offset, length)

    def chunks(self, span: Span) -> Iterator[bytes]:
        return self._headers.chunks(span)

    def with_items(self, element: Element) -> Element:
        """A sequence with its items, which opening does not keep in memory."""
        if element.items or element.value.length == 0:
            return element
        return Walker(self._headers, Findings(), keep_items=True).again(element)

    def iter_items(self, element: Element) -> Iterator[list[Element]]:
        """Yield the items of a top-level sequence, with only one in memory at a time."""
        if element.items or element.value.length == 0:
            return iter(element.items or ())
        return Walker(self._headers, Findings(), keep_items=True).items_again(element)

    def as_sequence(self, element: Element, depth: int) -> list[list[Element]] | None:
        """The items of a value with no known VR, if it is a sequence in implicit VR and nothing else."""
        findings = Findings()
        try:
            read = Walker(self._headers, findings, keep_items=True).again(
                replace(element, vr=b"UN"), depth + 1
            )
        except DicomError:
            return None
        return read.items if read.value == element.value and not findings.omissions() else None

    def view(self, elements: dict[int, Element], syntax: str) -> Self:
        """Other elements of this file, such as an item that holds an image, to be read while it is open."""
        view = copy.copy(self)
        view.elements, view.syntax = elements, syntax
        return view

    def encoded(self, element: Element, encoding: Encoding = EXPLICIT) -> Iterator[bytes]:
        """An element in a sound encoding, with its value unchanged."""
        if element.verbatim and encoding.is_explicit_little:
            return self.chunks(Span(element.start, element.end - element.start))
        whole = element if element.items is None else self.with_items(element)
        return Transcoder(self.chunks, encoding, self.encapsulation).encode(whole, signed=self._signed)

    def encapsulation(self, *, nested: bool = False) -> Encapsulation:
        return Encapsulation(self.read, self.syntax, 1 if nested else self.frame_count)

    @cached_property
    def _signed(self) -> bool:
        element = self.elements.get(_PIXEL_REPRESENTATION)
        return element is not None and element.value.length == 2 and any(self.read(element.value))

    def copy_unpacked(self, output: Path) -> None:
        """Write the file inside a packed file, or any other file as it is."""
        self._whole.seek(0)
        with output.open("wb") as file:
            shutil.copyfileobj(self._whole, file)

    def _read_meta(self, size: int) -> None:
        self._whole, self._findings = self.file, Findings()
        self._headers = Headers(self.file.fileno(), size)
        self._meta = meta.read_meta(self._headers, self._findings)
        self.dataset_offset, self.carried_meta = self._meta.end, self._meta.carried
        self.original_record = self._meta.original_record
        self.syntax = next(iter(self._meta.syntaxes), "")
        """The transfer syntax UID; worked out from the bytes where the file names none that fits."""

    def _unpack(self, scratch: Path, is_new: bool) -> None:
        fragments = self._archive_fragments()
        self.packed = packed.content(self._headers, fragments)
        if self.packed is None:
            return
        uid = self.sop_instance_uid
        self.file = self._files.enter_context(deflate.scratch_file(scratch))
        packed.unpack(self._headers, fragments, self.packed, self.file)
        self.supplied = {}
        self._read_meta(self.packed.size)
        self._read_dataset(scratch, is_new)
        if packed.content(self._headers, self._archive_fragments()):
            raise DicomError("the packed file holds another packed file")
        if self.sop_instance_uid != uid:
            raise DicomError("the packed file holds an instance with another SOP Instance UID than its own")

    def _archive_fragments(self) -> list[Span]:
        element = self.elements.get(PIXEL_DATA) if self.syntax == syntaxes.ARCHIVE else None
        return (element and element.fragments) or []

    def _read_dataset(self, scratch: Path, is_new: bool) -> None:
        stated = encoding_of(self.syntax)
        at = self._inflate(scratch) if stated and stated.deflated else self.dataset_offset
        found = DataSetReader(self._headers, self._findings, stated, is_new=is_new).read(at)
        self.elements = found.elements
        self.syntax = self.syntax or _native_syntax(found.encoding)
        self.syntax = pixel_coding.settle(self, self._headers, self._findings, self._meta.syntaxes[1:])
        self.encoding = encoding_of(self.syntax) or found.encoding
        self.unreadable = wholeness.judge(self, found, self._headers, self._findings)
        if self.encoding.native and PIXEL_DATA in self and self.text(_COLOUR_MODEL) in _OF_JPEG_2000:
            self.supplied[_COLOUR_MODEL] = Element.of(_COLOUR_MODEL, b"CS", b"RGB ")
            self._findings.note(Repair.COLOUR_MODEL, _COLOUR_MODEL)
        for tag, meta_tag in _SOP_UIDS.items():
            if not self.text(tag) and not self.unreadable:
                self.supplied[tag] = Element.of(tag, b"UI", self._meta.texts[meta_tag].encode("latin-1"))
                self._findings.note(Repair.MISSING_UID, tag)

    def _inflate(self, scratch: Path) -> int:
        """Where the data set starts, in the file that is open afterwards."""
        if deflate.is_plain(self._headers, self.dataset_offset):
            self._findings.note(Repair.DEFLATE_FORMAT)
            return self.dataset_offset
        self.is_inflated = True
        self.file = self._files.enter_context(deflate.scratch_file(scratch))
        deflate.inflate(self._headers, self.dataset_offset, self._findings, self.file)
        self._headers = Headers(self.file.fileno(), self.file.tell())
        return 0


def _native_syntax(encoding: Encoding) -> str:
    if encoding.order == ">":
        return syntaxes.EXPLICIT_BIG
    return syntaxes.IMPLICIT_LITTLE if encoding.implicit else syntaxes.EXPLICIT_LITTLE
