"""The files and frames that were last looked at, kept in a sandbox so that loops play and scrub smoothly."""

from collections import OrderedDict
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

from workers.codecs import syntaxes
from workers.codecs.base import PALETTE, Frame
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display
from workers.heartbeat import beat
from workers.viewing.dashboard.views import NoPictureError, NoSuchFrameError
from workers.viewing.open_files import OpenFiles

MAX_CACHED_BYTES = 256 << 20
MAX_PIXELS = 64_000_000
NEUTRAL_WINDOW = (128.0, 256.0)
"""It leaves 8-bit levels as they are."""

_frames: OrderedDict[tuple["OpenImage", int], Frame] = OrderedDict()


class OpenImage:
    def __init__(self, path: Path) -> None:
        with ExitStack() as files:
            self.instance = files.enter_context(Instance(path))
            self.pixels = Pixels(self.instance, on_frame=beat, cached=False)
            self.format, self.display = self.pixels.format, Display(self.pixels)
            if self.format.rows * self.format.columns > MAX_PIXELS:
                raise NoPictureError(f"a frame has more than {MAX_PIXELS:,} pixels, the most that is shown")
            self._files = files.pop_all()
        self.is_grey = self.format.samples == 1 and self.format.photometric != PALETTE
        self._next = 0

    def close(self) -> None:
        self._files.close()
        for key in [key for key in _frames if key[0] is self]:
            del _frames[key]

    @cached_property
    def window(self) -> tuple[float, float]:
        return self.display.default_window() if self.is_grey else NEUTRAL_WINDOW

    def require(self, index: int) -> None:
        if index >= len(self.pixels):
            raise NoSuchFrameError(f"there is no frame {index + 1:,}: the last is {len(self.pixels):,}")

    def frame(self, index: int) -> Frame:
        self.require(index)
        if (self, index) not in _frames:
            # Video is decoded from its start, so the frames on the way cost nothing more to keep.
            in_order = self.instance.syntax in syntaxes.VIDEO
            first = index if not in_order else self._next if self._next <= index else 0
            for at in range(first, index + 1):
                _remember((self, at), self.pixels[at])
                self._next = at + 1
        _frames.move_to_end((self, index))
        return _frames[self, index]


_images = OpenFiles(OpenImage)
opened = _images.get


def _remember(key: tuple[OpenImage, int], frame: Frame) -> None:
    _frames[key] = frame
    _frames.move_to_end(key)
    held = sum(each.nbytes for each in _frames.values())
    while len(_frames) > 1 and (held > MAX_CACHED_BYTES or len(_frames) > 2048):
        held -= _frames.popitem(last=False)[1].nbytes
