"""Version 2's groups of pixels: their sections, and the order in which a model codes their planes."""

import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import overload

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive import arithmetic, container
from workers.codecs.archive.arithmetic import Coder
from workers.codecs.archive.container import Fragment, Kind
from workers.codecs.archive.pixel_model import fast, levels, thorough
from workers.codecs.archive.pixel_model.levels import Levels
from workers.codecs.archive.pixel_model.planes import History, write_values
from workers.codecs.base import CodecError, Frame, PixelFormat, as_unsigned

_MODELS: dict[Kind, type[thorough.Model | fast.Model]] = {
    Kind.PIXELS: thorough.Model,
    Kind.FAST_PIXELS: fast.Model,
}
_LAYOUT = struct.Struct("<BH")  # the first channel, and the value outside the mask
_TRIAL_BANDS, _TRIAL_ROWS = 4, 16


@dataclass(frozen=True)
class _Layout:
    """Which samples are coded, and in which order."""

    first_channel: int
    inside: NDArray[np.bool_]
    fill: int

    def channel_order(self, samples: int) -> tuple[int, ...]:
        return (self.first_channel, 1 - self.first_channel, 2)[:samples]

    def packed(self) -> bytes:
        head = _LAYOUT.pack(self.first_channel, self.fill)
        if self.inside.all():
            return head
        return head + zlib.compress(np.packbits(np.diff(self.inside, axis=0, prepend=False)).tobytes(), 9)


def encode(
    frames: Frame,
    fmt: PixelFormat,
    kind: Kind,
    mask: NDArray[np.bool_] | None = None,
    on_frame: Callable[[], None] = lambda: None,
) -> bytes:
    """Where `mask` is false, nothing is coded, provided that all frames hold one value there."""
    frames = frames.reshape(len(frames), fmt.rows, fmt.columns, fmt.samples)
    layout = _layout_for(frames, fmt, mask)
    table = levels.in_use(frames, layout.inside)
    if kind is Kind.PIXELS:
        table = _better(table, levels.with_fitted_widths(table, frames), frames, layout)
    stream = _encoded(frames, kind, table, layout, on_frame)
    _, *earlier, last = accumulate(
        frames, lambda so_far, frame: container.checksum([frame], so_far), initial=0
    )
    sections = [layout.packed(), table.packed(), np.array(earlier, "<u4").tobytes(), stream]
    return Fragment(kind, len(frames), last, sections).packed()


def _layout_for(frames: Frame, fmt: PixelFormat, mask: NDArray[np.bool_] | None) -> _Layout:
    first_channel = 1 if fmt.samples == 3 and fmt.photometric == "RGB" else 0  # green, or else luma
    if mask is not None and mask.any() and not mask.all():
        fill = int(as_unsigned(frames[0])[~mask].flat[0])
        if all((as_unsigned(frame)[~mask] == fill).all() for frame in frames):
            return _Layout(first_channel, mask, fill)
    return _Layout(first_channel, np.ones((fmt.rows, fmt.columns), bool), 0)


def _better(plain: Levels, fitted: Levels, frames: Frame, layout: _Layout) -> Levels:
    """A histogram can be uneven for other reasons than a grey map, so both are tried on bands of rows."""
    if np.array_equal(plain.widths, fitted.widths):
        return plain
    height = frames.shape[1]
    tops = (2 * np.arange(_TRIAL_BANDS) + 1) * height // (2 * _TRIAL_BANDS)
    rows = np.unique(np.minimum(tops[:, None] + np.arange(_TRIAL_ROWS), height - 1))
    trial, bands = frames[len(frames) // 2, rows][None], replace(layout, inside=layout.inside[rows])

    def cost(table: Levels) -> float:
        share: float = trial.size / frames.size
        return len(_encoded(trial, Kind.PIXELS, table, bands)) + len(table.packed()) * share

    return min(plain, fitted, key=cost)


def _encoded(
    frames: Frame, kind: Kind, table: Levels, layout: _Layout, on_frame: Callable[[], None] = lambda: None
) -> bytes:
    coder, by_value = arithmetic.encoder(2 * frames.nbytes + (1 << 16)), table.by_value()
    model, order = _MODELS[kind](coder, table), layout.channel_order(frames.shape[-1])
    history = History(len(frames), layout.inside, len(order), has_positions=kind is Kind.PIXELS)
    for number, frame in enumerate(map(as_unsigned, frames)):
        on_frame()
        for role, plane, plane_levels in history.planes(number):
            plane_levels[...] = by_value.take(frame[..., order[role.channel]])
            model.code(role, plane)
    return arithmetic.finished(coder)


def decode(fragment: Fragment, fmt: PixelFormat) -> Sequence[Frame]:
    """The frames are decoded, and checked, only as far as they are asked for."""
    layout, table, checksums, stream = fragment.require_sections(4)
    if fragment.count * fmt.rows * fmt.columns * fmt.samples > container.MAX_SAMPLES:
        raise CodecError("an archive group has an impossible size")
    if len(checksums) != 4 * (fragment.count - 1):
        raise CodecError("an archive group does not have a checksum for each frame")
    coder = arithmetic.decoder(stream)
    frames = _decoded(fragment, fmt, coder, Levels.unpacked(table), _unpacked_layout(layout, fmt))
    return _CheckedFrames(frames, [0, *np.frombuffer(checksums, "<u4").tolist(), fragment.checksum], coder)


def _unpacked_layout(section: bytes, fmt: PixelFormat) -> _Layout:
    if len(section) < _LAYOUT.size or section[0] > (fmt.samples > 1):
        raise CodecError("an archive group has an impossible order of channels")
    (first_channel, fill), size = _LAYOUT.unpack_from(section), fmt.rows * fmt.columns
    if len(section) == _LAYOUT.size:
        return _Layout(first_channel, np.ones((fmt.rows, fmt.columns), bool), fill)
    packed = np.frombuffer(container.inflated(section[_LAYOUT.size :], size // 8 + 2), np.uint8)
    if len(packed) != -(-size // 8):
        raise CodecError("an archive group has a mask of another size than its frames")
    changes = np.unpackbits(packed, count=size).reshape(fmt.rows, fmt.columns)
    return _Layout(first_channel, np.logical_xor.accumulate(changes.view(bool)), fill)


def _decoded(
    fragment: Fragment, fmt: PixelFormat, coder: Coder, table: Levels, layout: _Layout
) -> Iterator[Frame]:
    outside = None if layout.inside.all() else ~layout.inside
    model, order = _MODELS[fragment.kind](coder, table), layout.channel_order(fmt.samples)
    history = History(fragment.count, layout.inside, fmt.samples, has_positions=fragment.kind is Kind.PIXELS)
    for number in range(fragment.count):
        frame = np.empty((fmt.rows, fmt.columns, fmt.samples), np.uint16)
        for role, plane, _ in history.planes(number):
            model.code(role, plane)
            write_values(plane, table.values, frame, order[role.channel])
        if outside is not None:
            frame[outside] = layout.fill
        yield frame.astype(fmt.dtype, copy=False).reshape(fmt.shape)


class _CheckedFrames(Sequence[Frame]):
    def __init__(self, source: Iterator[Frame], checksums: list[int], coder: Coder) -> None:
        """`checksums` are those of no frames, of the first, of the first two, and so on."""
        self._source, self._checksums, self._coder = source, checksums, coder
        self._frames: list[Frame] = []

    def __len__(self) -> int:
        return len(self._checksums) - 1

    def __iter__(self) -> Iterator[Frame]:
        """`Sequence`'s own would take any `IndexError` for the end."""
        return map(self.__getitem__, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Frame: ...
    @overload
    def __getitem__(self, index: slice) -> list[Frame]: ...
    def __getitem__(self, index: int | slice) -> Frame | list[Frame]:
        numbers = range(len(self))
        if isinstance(index, slice):
            return [self[number] for number in numbers[index]]
        while len(self._frames) <= numbers[index]:
            self._frames.append(self._next())
        return self._frames[numbers[index]]

    def _next(self) -> Frame:
        frame, number = next(self._source, None), len(self._frames)
        before, after = self._checksums[number : number + 2]
        if frame is None or container.checksum([frame], before) != after:
            self._source = iter(())  # so that asking again fails again
            raise CodecError("an archive group did not decode to the frames that its checksum names")
        if number == len(self) - 1:
            self._source = iter(())  # frees the model
            arithmetic.require_end(self._coder)
        return frame
