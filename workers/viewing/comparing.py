"""An instance beside its result, for the dashboard. PNG adds no loss to what a person is asked to judge.

Both are shown at the size and through the window of a reference, which is the original if that is there.
"""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.codecs import progressive, syntaxes
from workers.codecs.base import Frame
from workers.dicom.errors import UnreadableValueError
from workers.dicom.instance import Instance
from workers.dicom.presentation.cine import timing_of
from workers.dicom.presentation.grayscale import Window
from workers.dicom.presentation.lookup_tables import Table
from workers.viewing import frames
from workers.viewing.models import File, HeldFrame, NotAvailableError, Outline
from workers.viewing.rendering import png
from workers.viewing.stored_file import StoredFile, opened

Picture = NDArray[np.uint8]
Asked = tuple[float, float] | None
"""A window's centre and width, or None for the frame's own."""

_NEUTRAL = Window(128.0, 256.0)
"""It leaves 8-bit levels as they are."""
_FAINTEST = 40
"""Where on the colour scale the least difference starts, so that none passes for black."""


def outline(reference: File) -> Outline:
    """The window is that of the middle frame."""
    with opened(reference) as file:
        display, image, middle = file.display, file.image, len(file.image) // 2
        own = display.grayscale.own(middle) if display.is_grey else _NEUTRAL
        if isinstance(own, Table):
            window = Window(own.first + len(own.entries) / 2, len(own.entries))
        elif own:
            window = own
        else:
            low, high = display.grayscale.span(display.stored_values(file.group_reader()[middle]), middle)
            window = Window((low + high + 1) / 2, high - low + 1)
        size, frame_ms = (len(image), image.format.rows, image.format.columns), _frame_ms(file.instance)
        return Outline(*size, not display.is_grey, window.center, window.width, frame_ms, own is not None)


def picture(held: HeldFrame, reference: File, window: Asked) -> bytes:
    with opened(reference) as model, opened(held.file) as file:
        return png(_shown(file, frames.decoded(file, held.index, held.cached), held.index, model, window))


def difference(original: HeldFrame, result: HeldFrame, gain: float) -> tuple[bytes, int]:
    """Return a picture of the difference, and its largest value.

    It is taken between stored values where both files have the same kind, and else between the colours shown.
    """
    with opened(original.file) as ours, opened(result.file) as theirs:
        first = frames.decoded(ours, original.index, original.cached)
        second = _cropped(frames.decoded(theirs, result.index, result.cached), ours)
        if ours.image.format.photometric != theirs.image.format.photometric:
            first, second = ours.display.presented(first), theirs.display.presented(second)
    wide = np.dtype(f"i{min(8, 2 * first.itemsize)}")
    apart = np.abs(np.atleast_3d(first).astype(wide) - np.atleast_3d(second).astype(wide))
    levels = np.asarray(np.maximum.reduce([apart[..., sample] for sample in range(apart.shape[2])]))
    return png(_heat_scale(gain).take(levels, axis=0, mode="clip")), int(levels.max())


def preview(
    result: File, index: int, count: int, reference: File, window: Asked, *, as_codestream: bool
) -> tuple[bytes, int]:
    """Return what the first `count` bytes of a progressive frame show, and the whole frame's bytes."""
    with opened(reference) as model, opened(result) as file:
        if file.instance.syntax != syntaxes.JPEG2000_LOSSLESS:
            raise NotAvailableError(
                "the frame was not coded for previews; the angio-progressive profile does that"
            )
        coded = file.image.coded(index)
        if as_codestream:
            return coded if count >= len(coded) else progressive.completed(coded[:count]), len(coded)
        frame = progressive.preview(coded[:count], file.image.stored)
        return png(_shown(file, frame, index, model, window)), len(coded)


def _shown(file: StoredFile, frame: Frame, index: int, reference: StoredFile, asked: Asked) -> Picture:
    frame = _cropped(frame, reference)
    if not reference.display.is_grey:
        colours, levels = file.display.picture(frame, index), np.arange(256, dtype=np.float32)
        if asked is None:
            return colours
        return np.asarray(np.rint(255 * Window(*asked).share(levels).clip(0, 1)), np.uint8).take(colours)
    if not file.display.is_grey:
        file, frame = reference, _as_stored_grey(file.display.picture(frame), reference)
    own = reference.display.grayscale.own(index)
    window = own if isinstance(own, Window) else None
    if asked:
        window = Window(*asked, window.function if window else "")
    return file.display.picture(frame, index, window)


def _cropped(frame: Frame, reference: StoredFile) -> Frame:
    """Video is padded to an even size."""
    return frame[: reference.image.format.rows, : reference.image.format.columns]


def _as_stored_grey(colours: Picture, original: StoredFile) -> Frame:
    """A grey loop's video holds RGB as displayed. As stored values again, it takes the same window."""
    shown = original.display.grey_views[0].astype(int)
    nearest = np.abs(np.arange(256)[:, None] - shown).argmin(axis=1)
    return np.asarray(nearest.take(colours[..., 1]), original.image.format.dtype)


def _heat_scale(gain: float) -> Picture:
    """A colour for each difference, up to the first that is at the scale's end."""
    share = np.minimum(np.arange(math.ceil(255 / gain) + 1) * gain / 255, 1)
    places = np.rint(_FAINTEST + share * (255 - _FAINTEST)).astype(np.uint8)
    colours = np.asarray(cv2.applyColorMap(places[:, None], cv2.COLORMAP_INFERNO), np.uint8)[
        :, 0, ::-1
    ].copy()
    colours[0] = 0
    return colours


def _frame_ms(instance: Instance) -> float | None:
    try:
        timing = timing_of(instance, instance.frame_count)
    except UnreadableValueError:
        return None
    mean = sum(timing.steps_ms) / len(timing.steps_ms) if timing else 0
    return round(mean, 6) if 1 <= mean <= 60_000 else None
