"""Video, whose container knows its size, its length and its other tracks better than the data set does."""

from collections.abc import Callable
from dataclasses import replace
from typing import BinaryIO

from workers.codecs.video import decoder
from workers.codecs.video.decoder import Contents
from workers.codecs.video.errors import VideoError
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.layout.base import Layout

_TRACKS = {"audio": "a sound track", "video": "a second video track", "subtitle": "a subtitle track"}
_PIXEL_SHAPE = ("PixelAspectRatio", "PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")


def settle(layout: Layout, instance: Instance, stream: BinaryIO, on_frame: Callable[[], None]) -> None:
    try:
        contents = decoder.contents(stream, layout.count, on_frame)
    except VideoError as error:
        raise UnreadablePixelsError(str(error)) from error
    others = dict.fromkeys(_TRACKS.get(kind, "a data track") for kind in contents.other_tracks)
    layout.omitted += [f"its video has {track}, which decoded frames cannot hold" for track in others]
    if contents.rotation_degrees:
        layout.omitted.append(f"its video is to be shown turned by {contents.rotation_degrees} degrees")
    # A player shows every frame, whatever the header says.
    layout.recount(instance, contents.frames, take_surplus=True)
    _settle_size(layout, contents)
    _settle_depth(layout, contents)
    layout.require_within_limits()
    shape = contents.pixel_shape
    if shape != 1 and not any(map(instance.text, _PIXEL_SHAPE)):
        layout.implied["PixelAspectRatio"] = [shape.denominator, shape.numerator]
        layout.doubts.append("only its video says that its pixels are not square")


def _settle_size(layout: Layout, contents: Contents) -> None:
    fmt = layout.stored
    if (contents.rows, contents.columns) != (fmt.rows, fmt.columns):
        layout.stored = replace(fmt, rows=contents.rows, columns=contents.columns)
        layout.doubts.append(
            f"its video is {contents.rows} x {contents.columns}, but the header says "
            f"{fmt.rows} x {fmt.columns}, which decompressing corrects"
        )


def _settle_depth(layout: Layout, contents: Contents) -> None:
    fmt, bits = layout.stored, contents.bits
    true = replace(fmt, bits_allocated=8 if bits == 8 else 16, bits_stored=bits, signed=False)
    if fmt.samples not in (1, 3):
        raise UnreadablePixelsError(
            f"video cannot have the {fmt.samples} samples a pixel that the header names"
        )
    if true != fmt:
        layout.stored = true
        layout.doubts.append(
            f"its video has unsigned {bits}-bit samples, unlike its header, which decompressing corrects"
        )
