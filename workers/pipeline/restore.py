"""An instance written anew, with the same UID: in its own syntax, uncompressed, or as the JPEG it was."""

from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom.encodings import GE_BIG_ENDIAN_PIXELS
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output import labels, writing
from workers.dicom.pixel_data.icons import decompress_icons
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA, Element
from workers.heartbeat import beat
from workers.pipeline import verify
from workers.pipeline.models.report import Restored, sentence

_UNCOMPRESSED = (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE)
_VOID_SIGNATURE = "a digital signature, which recoding makes void"


def try_restore(path: Path, output: Path, syntax: str | None) -> Restored | str:
    """`restore_file`, or with no syntax `rewrite_file`; or else why that could not be done."""
    try:
        return restore_file(path, output, syntax) if syntax else rewrite_file(path, output)
    except (UnreadablePixelsError, CodecError, verify.VerificationError) as error:
        return str(error)


def try_decompress(path: Path, output: Path) -> Restored | str:
    """As `try_restore`. A file that needs no decompressing is copied, if a repair would drop some bytes."""
    answer = try_restore(path, output, syntaxes.EXPLICIT_LITTLE)
    if isinstance(answer, Restored) and not answer.omitted:
        return answer
    with Instance(path, scratch=output.parent) as source:
        if source.syntax != syntaxes.EXPLICIT_LITTLE or not (source.unreadable or source.omitted):
            return answer
        source.copy_unpacked(output)
    return Restored(("The data set is irregular and its reading is in doubt, so it is copied as it is.",))


def rewrite_file(path: Path, output: Path) -> Restored:
    """Write `output` in the source's own transfer syntax, soundly encoded, and prove it. No frame is decoded.

    Raises `DicomError`, `UnreadablePixelsError` or `VerificationError`.
    """
    with Instance(path, scratch=output.parent) as source:
        copy = _Copy(source, output, source.syntax)
        pixels = source.elements.get(PIXEL_DATA)
        if pixels and pixels.fragments is not None and source.encoding.native:
            raise UnreadablePixelsError("its pixel data is not stored as its transfer syntax says")
        if pixels and any(span.length % 2 for span in pixels.fragments or ()):
            copy.changes.remove(*labels.OFFSET_TABLES)
        if source.encoding.native:
            copy.decompress_icons()
        copy.carry_over()
        return copy.account()


def restore_file(path: Path, output: Path, syntax: str = syntaxes.EXPLICIT_LITTLE) -> Restored:
    """Write `output` in explicit or implicit little endian, and prove it.

    Repacked or archived JPEG may be asked for as baseline instead, which gives the very codestreams.
    Raises `DicomError`, `UnreadablePixelsError`, `CodecError` or `VerificationError`.
    """
    with Instance(path, scratch=output.parent) as source:
        copy = _Copy(source, output, syntax)
        if "PixelDataProviderURL" in source and PIXEL_DATA not in source:
            raise UnreadablePixelsError("its pixels are held elsewhere")
        copy.decompress_icons()
        pixels = source.elements.get(PIXEL_DATA)
        if syntax not in _UNCOMPRESSED:
            copy.unpack()
        elif pixels is None or (
            pixels.fragments is None
            and (source.encoding.native or not pixels.value.length)
            and not _contradicts_its_label(source)
        ):
            copy.carry_over(pixels and _little_endian(source, pixels))
        else:
            copy.decompress()
        return copy.account()


def _contradicts_its_label(source: Instance) -> bool:
    """Whether uncompressed frames are laid out otherwise than the header says, and hold nothing else."""
    try:
        layout = Pixels(source).layout
    except UnreadablePixelsError:
        return False
    return bool(layout.doubts) and not layout.omitted


def _little_endian(source: Instance, pixels: Element) -> Element | None:
    """Native pixel data whose samples change byte order in other units than their VR's words."""
    width = int(source.number("BitsAllocated") or 0) // 8
    big = pixels.order == ">" or source.syntax == GE_BIG_ENDIAN_PIXELS
    if not big or width not in (2, 4, 8):
        return None
    return replace(pixels, vr=b"OW", order=">", verbatim=False, word_bytes=width)


class _Copy:
    """One file in the making, and what it repairs and lacks."""

    def __init__(self, source: Instance, output: Path, syntax: str) -> None:
        if source.unreadable:
            raise UnreadablePixelsError(f"its data set cannot be read to its end: {source.unreadable}")
        self._source, self._output, self._syntax = source, output, syntax
        self.changes = labels.Changes()
        self._notes: list[str] = []
        self._omitted: list[str] = []

    def account(self) -> Restored:
        repairs = (*self._source.repairs, *map(sentence, self._notes))
        return Restored(repairs, (*self._source.omitted, *self._omitted))

    def decompress_icons(self) -> None:
        for lacking in decompress_icons(self.changes, self._source):
            self._notes.append(f"{lacking} is left out")
            self._omitted.append(lacking)

    def carry_over(self, pixels: Element | None = None) -> None:
        """Write the pixel data's own bytes, so that any beyond the last frame stay too."""
        self._remove_void_signature()
        if pixels is not None:
            self.changes.values[PIXEL_DATA] = pixels
        writing.write_instance(self._output, self._source, self._syntax, self.changes)
        verify.require_copy(self._output, self._source, self.changes)

    def unpack(self) -> None:
        source = self._source
        pixels = (
            Pixels(source, on_frame=beat, read_ahead=True)
            if self._syntax == syntaxes.JPEG_BASELINE != source.syntax
            else None
        )
        if pixels is None or not pixels.holds_jpeg:
            raise UnreadablePixelsError("it cannot be restored to that transfer syntax")

        digests: list[bytes] = []

        def unpacked(index: int) -> bytes:
            data = pixels.jpeg(index)
            data += bytes(len(data) % 2)
            digests.append(sha256(data).digest())
            return data

        def check(restored: Pixels) -> None:
            if [sha256(restored.coded(index)).digest() for index in range(len(pixels))] != digests:
                raise verify.VerificationError("a JPEG frame was not written as it was unpacked")

        labels.describe_coding(self.changes, source, pixels.stored.photometric)
        self._recode(pixels, writing.encapsulated(map(unpacked, range(len(pixels))), len(pixels)), check)

    def decompress(self) -> None:
        pixels = Pixels(self._source, on_frame=beat, read_ahead=self._source.syntax == syntaxes.ARCHIVE)
        labels.describe_decoding(self.changes, pixels)
        labels.keep_lossy_history(self.changes, pixels)
        if pixels.layout.syntax == syntaxes.ARCHIVE:
            seen = verify.DecodedOnce(pixels)
            self._recode(pixels, writing.native(seen, pixels.format, len(pixels)), seen.require_equal)
            return
        frames = writing.native(pixels, pixels.format, len(pixels))
        self._recode(pixels, frames, lambda restored: verify.require_equal(restored, pixels))

    def _recode(self, pixels: Pixels, frames: writing.PixelWriter, check: Callable[[Pixels], None]) -> None:
        self._remove_void_signature(PIXEL_DATA)
        writing.write_instance(self._output, self._source, self._syntax, self.changes, frames)
        with verify.read_back(self._output, self._source, self.changes) as restored:
            check(restored)
        self._notes += pixels.notes
        self._omitted += pixels.omitted

    def _remove_void_signature(self, *recoded: int) -> None:
        if labels.remove_void_signatures(self.changes, self._source, recoded):
            self._notes.append(f"{_VOID_SIGNATURE}, is removed")
            self._omitted.append(_VOID_SIGNATURE)
