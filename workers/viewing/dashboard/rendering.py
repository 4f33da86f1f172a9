"""Frames as PNG, which adds no loss of its own to what a person is asked to judge. For a sandbox."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from workers.codecs import progressive, syntaxes
from workers.codecs.base import CodecError, Frame
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.presentation.cine import timing_of
from workers.viewing.dashboard.views import NoPictureError, Outline, Pair, Rendered, View, Window
from workers.viewing.open_images import NEUTRAL_WINDOW, OpenImage, opened

Picture = NDArray[np.uint8]

_FAINTEST = 40
"""Where on the colour scale the least difference starts, so that none passes for black."""


def outline(pair: Pair) -> Outline:
    with _explained():
        image = _reference(pair)
        rows, columns = image.format.shape[:2]
        return Outline(
            len(image.pixels), rows, columns, not image.is_grey, *image.window, _frame_ms(image.instance)
        )


def picture(pair: Pair, view: View, index: int, window: Window) -> Rendered:
    with _explained():
        reference = _reference(pair)
        image = _image(pair.original if view is View.ORIGINAL else pair.result)
        return Rendered(_png(_shown(image, image.frame(index), reference, window)))


def difference(pair: Pair, index: int, gain: float) -> Rendered:
    """Black where the two are equal, then from violet to yellow as the difference times `gain` nears 255."""
    with _explained():
        levels = _differences(_image(pair.original), _image(pair.result), index)
        return Rendered(_png(_heat_scale(gain).take(levels, axis=0, mode="clip")), int(levels.max()))


def preview(pair: Pair, index: int, count: int, window: Window, as_codestream: bool) -> Rendered:
    """What the first `count` bytes of a progressive result's frame show."""
    with _explained():
        reference, image = _reference(pair), _image(pair.result)
        image.require(index)
        if image.instance.syntax != syntaxes.JPEG2000_LOSSLESS:
            raise NoPictureError(
                "the frame was not coded for previews; the angio-progressive profile does that"
            )
        coded = image.pixels.coded(index)
        if as_codestream:
            return Rendered(
                coded if count >= len(coded) else progressive.completed(coded[:count]), len(coded)
            )
        frame = progressive.preview(coded[:count], image.pixels.stored)
        return Rendered(_png(_shown(image, frame, reference, window)), len(coded))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (CodecError, DicomError, UnreadablePixelsError) as error:
        raise NoPictureError(str(error)) from error


def _image(path: Path | None) -> OpenImage:
    if path is None:
        raise NoPictureError("the file is not stored")
    return opened(path)


def _reference(pair: Pair) -> OpenImage:
    return _image(pair.original or pair.result)


def _shown(image: OpenImage, frame: Frame, reference: OpenImage, window: Window) -> Picture:
    frame = _cropped(frame, reference)
    if reference.is_grey and not image.is_grey:
        image, frame = reference, _as_stored_grey(image.display.picture(frame), reference)
    center = reference.window[0] if window.center is None else window.center
    width = window.width or reference.window[1]
    if image.is_grey:
        return image.display.picture(frame, (center, width))
    colours = image.display.picture(frame)
    if (center, width) == NEUTRAL_WINDOW:
        return colours
    share = (np.arange(256) - (center - 0.5)) / max(width - 1, 1e-6) + 0.5
    return np.asarray(cv2.LUT(colours, np.rint(share * 255).clip(0, 255).astype(np.uint8)), np.uint8)


def _cropped(frame: Frame, reference: OpenImage) -> Frame:
    """Video is padded to an even size."""
    return frame[: reference.format.rows, : reference.format.columns]


def _as_stored_grey(colours: Picture, original: OpenImage) -> Frame:
    """A grey loop's video holds RGB as displayed. As stored values again, it takes the same window."""
    shown = original.display.grey_views[0].astype(int)
    nearest = np.abs(np.arange(256)[:, None] - shown).argmin(axis=1)
    return np.asarray(nearest.take(colours[..., 1]), original.format.dtype)


def _differences(original: OpenImage, result: OpenImage, index: int) -> Frame:
    """Of stored values where both files have the same kind, and else of the 8-bit colours shown."""
    first, second = original.frame(index), _cropped(result.frame(index), original)
    if original.format.photometric != result.format.photometric:
        first, second = original.display.presented(first), result.display.presented(second)
    wide = np.dtype(f"i{min(8, 2 * first.itemsize)}")
    apart = np.abs(np.atleast_3d(first).astype(wide) - np.atleast_3d(second).astype(wide))
    return np.asarray(np.maximum.reduce([apart[..., sample] for sample in range(apart.shape[2])]))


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
    timing = timing_of(instance, instance.frame_count)
    mean = sum(timing.steps_ms) / len(timing.steps_ms) if timing else 0
    return round(mean, 6) if 1 <= mean <= 60_000 else None


def _png(shown: Picture) -> bytes:
    ordered = cv2.cvtColor(np.ascontiguousarray(shown), cv2.COLOR_RGB2BGR) if shown.ndim == 3 else shown
    return cv2.imencode(".png", ordered)[1].tobytes()
