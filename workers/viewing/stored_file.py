"""A stored file as viewers see it: an ordinary instance whose attributes describe its uncompressed frames.

That description does not depend on how the file is coded, so it stays true while an instance is compressed
and compacted.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

from workers.codecs import syntaxes
from workers.codecs.base import CodecError, PixelFormat
from workers.dicom import json_model
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.json_model import PIXEL_TAGS, BulkValue
from workers.dicom.output import labels, writing
from workers.dicom.pixel_data.icons import decompress_icons
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display
from workers.dicom.presentation.grayscale import Grayscale
from workers.dicom.structure import PIXEL_DATA, Element
from workers.heartbeat import beat
from workers.viewing.models import PASSED_THROUGH, File, NotAvailableError, UndecodableError

_LOOK_SECONDS = 1
MAX_OPEN_FILES = 4
MAX_PIXELS = 64_000_000
LOSSY_JPEG = (syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED)


class StoredFile:
    def __init__(self, path: Path) -> None:
        with ExitStack() as files:
            self.instance = files.enter_context(Instance(path))
            self.decoders: dict[int, tuple[int, Pixels]] = {}
            """For each group that is partly decoded, its next frame and what reads it."""
            self.damage: dict[int, tuple[int, str]] = {}
            """For a group, the first frame that cannot be decoded, and why, until that has been told."""
            self.no_frames_reason = ""
            try:
                self.pixels: Pixels | None = Pixels(self.instance, on_frame=beat, cached=False)
            except (UnreadablePixelsError, CodecError) as error:
                self.pixels, self.no_frames_reason = None, str(error)
            self._files = files.pop_all()

    def close(self) -> None:
        self._files.close()

    @property
    def image(self) -> Pixels:
        if self.pixels is None:
            raise UndecodableError(self.no_frames_reason)
        return self.pixels

    @cached_property
    def display(self) -> Display:
        """Raises `NotAvailableError` if a frame is too large to show."""
        if self.image.format.rows * self.image.format.columns > MAX_PIXELS:
            raise NotAvailableError(f"a frame has more than {MAX_PIXELS:,} pixels, the most that is shown")
        return Display(self.image)

    @cached_property
    def float_grayscale(self) -> Grayscale:
        return Grayscale(self.instance, self.instance.text("PhotometricInterpretation"))

    @cached_property
    def group_starts(self) -> tuple[int, ...]:
        return (0,) if self.image.layout.syntax in syntaxes.VIDEO else self.image.group_starts

    def group_reader(self) -> Pixels:
        """`Pixels` holds one group at a time, so each group that is being decoded has its own."""
        is_video = self.image.layout.syntax in syntaxes.VIDEO
        return self.image if is_video else Pixels(self.instance, on_frame=beat, cached=False)

    @cached_property
    def coding(self) -> str | None:
        """The standard syntax of the frames, if they are coded one by one and as the attributes say."""
        if self.pixels is None:
            return None
        layout = self.pixels.layout
        if self.pixels.holds_jpeg:
            return None if layout.doubts or layout.coded_size else syntaxes.JPEG_BASELINE
        return layout.syntax if layout.frames and not (layout.doubts or layout.coded_size) else None

    @cached_property
    def format(self) -> PixelFormat:
        """As `Pixels.format`, but JPEG that is labelled YCbCr stays so, and may thus be sent either way."""
        decoded, label = self.image.format, self.image.stored.photometric
        is_colour_jpeg = self.coding in LOSSY_JPEG and (decoded.samples, decoded.bits_allocated) == (3, 8)
        is_ybr = is_colour_jpeg and label.startswith("YBR_FULL")
        return replace(decoded, photometric="YBR_FULL") if is_ybr else decoded

    @cached_property
    def syntax(self) -> str:
        """For a client that takes any. Decoders differ on JPEG that is labelled RGB, so that is decoded."""
        is_doubtful = self.coding in LOSSY_JPEG and self.format.photometric == "RGB"
        return self.coding if self.coding in PASSED_THROUGH and not is_doubtful else syntaxes.EXPLICIT_LITTLE

    @cached_property
    def pixel_element(self) -> Element | None:
        found = (self.instance.elements.get(tag) for tag in PIXEL_TAGS)
        return next((each for each in found if each and (each.value.length or each.fragments)), None)

    @cached_property
    def elements(self) -> list[Element]:
        source, changes = self.instance, labels.Changes()
        decompress_icons(changes, source)
        if self.pixels:
            labels.describe_decoding(changes, self.pixels)
            labels.keep_lossy_history(changes, self.pixels)
            changes.set("PhotometricInterpretation", self.format.photometric)
            changes.set("AvailableTransferSyntaxUID", self.syntax)
            vr = b"OW" if self.format.bits_allocated > 8 else b"OB"
            changes.values[PIXEL_DATA] = replace(source.elements[PIXEL_DATA], vr=vr)
        known = source.elements | source.supplied | changes.values
        return [
            known[tag] if isinstance(known[tag], Element) else labels.element_of(tag, known[tag])
            for tag in writing.tags_written(source, changes)
        ]

    @cached_property
    def bulk_values(self) -> dict[str, BulkValue]:
        return json_model.bulk_values(self.instance, self.elements)


_open: OrderedDict[File, StoredFile] = OrderedDict()
_in_use = threading.RLock()


@contextmanager
def opened(file: File) -> Iterator[StoredFile]:
    """Open a file, and keep it open for the next call. Raises `UndecodableError`, also for the block."""
    with _in_use:
        _start_closing_deleted()
        _close_deleted()
        try:
            if file not in _open:
                _open[file] = StoredFile(file.path)
            _open.move_to_end(file)
            while len(_open) > MAX_OPEN_FILES:
                _open.popitem(last=False)[1].close()
            yield _open[file]
        except (CodecError, DicomError, UnreadablePixelsError) as error:
            raise UndecodableError(str(error)) from error


def _close_deleted() -> None:
    """An open file would keep its room on the disk, and a deleted patient's images with it."""
    for deleted in [each for each in _open if not each.is_there()]:
        _open.pop(deleted).close()


@cache
def _start_closing_deleted() -> None:
    def keep_closing() -> None:
        while True:
            time.sleep(_LOOK_SECONDS)
            with _in_use:
                _close_deleted()

    threading.Thread(target=keep_closing, daemon=True).start()
