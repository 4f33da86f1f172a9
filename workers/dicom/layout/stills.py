"""Frames that are coded one by one: where the first one's own header contradicts the data set's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from workers.codecs import registry
from workers.codecs.base import CodecError, Frame, PixelFormat
from workers.codecs.inspection import codestreams
from workers.codecs.inspection.codestreams import Codestream
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.layout.base import Layout
from workers.dicom.pixel_data import fragments, lossy
from workers.dicom.structure import Span

_CLEARLY = 1.5
"""How many times smoother, or nearer to grey, a picture must be in the right one of two readings."""
_PROBED_SAMPLES = 1 << 20
_LARGEST_EXCESS = 16
"""A codestream that claims this many times the header's pixels is damaged, and gets no memory for them."""

Probe = Callable[[PixelFormat], Frame]
"""Decodes the middle frame, which is seldom blank, as if it had this format."""


def settle(layout: Layout, instance: Instance, items: list[Span]) -> None:
    layout.frames = fragments.by_frame(instance, items, layout.count)
    layout.recount(instance, len(layout.frames), take_surplus=False)
    stream = codestreams.describe(fragments.read(instance, layout.frames[0]))
    if stream is None:
        return

    def probe(fmt: PixelFormat) -> Frame:
        decoder = registry.DECODERS[layout.syntax]
        decode = decoder.strict_frame or decoder.frame
        assert decode is not None
        rows, columns, _ = stream.size
        with registry.codec_errors("decoding a frame"):
            data = fragments.read(instance, layout.frames[layout.count // 2])
            return decode(data, replace(fmt, rows=rows, columns=columns))

    if layout.syntax not in stream.syntaxes:
        layout.doubts.append(f"its frames are {stream.name}, which its transfer syntax does not say")
        layout.syntax = stream.syntaxes[0]
    try:
        for step in (_settle_samples, _settle_size, _settle_depth, _settle_colour):
            step(layout, stream, probe)
        _settle_overshoot(layout, instance, stream, probe)
    except CodecError as error:
        raise UnreadablePixelsError(str(error)) from error


def _settle_samples(layout: Layout, stream: Codestream, _: Probe) -> None:
    fmt, samples = layout.stored, stream.size[2]
    layout.gives_rgb = stream.gives_rgb
    if samples == fmt.samples:
        return
    # Three samples of a lossless stream could be in any colour model.
    model = "MONOCHROME2" if samples == 1 else "YBR_FULL" if samples == 3 and stream.gives_rgb else None
    finding = f"its frames are coded with {samples} samples a pixel, but the header says {fmt.samples}"
    if model is None:
        raise UnreadablePixelsError(finding)
    layout.stored = replace(fmt, samples=samples, photometric=model, planar=False)
    layout.doubts.append(f"{finding}, which decompressing corrects")


def _settle_size(layout: Layout, stream: Codestream, probe: Probe) -> None:
    fmt, (rows, columns, _) = layout.stored, stream.size
    if (rows, columns) == (fmt.rows, fmt.columns):
        return
    finding = f"its frames are coded as {rows} x {columns}, but the header says {fmt.rows} x {fmt.columns}"
    if rows * columns == fmt.rows * fmt.columns:
        # Either writer may have exchanged the two. Lines of the wrong length do not continue one another.
        samples = probe(_wide(fmt, stream)).reshape(rows * columns, -1)[:, 0]
        by_header, by_stream = _roughness(samples, fmt.columns), _roughness(samples, columns)
        if not by_stream * _CLEARLY < by_header:
            layout.coded_size = rows, columns
            if by_header * _CLEARLY < by_stream:
                layout.notes.append(f"{finding}, which is what the picture shows")
            else:
                layout.doubts.append(f"{finding}; the picture fits both, and the header is followed")
            return
    elif not rows * columns or rows * columns > _LARGEST_EXCESS * fmt.rows * fmt.columns:
        raise UnreadablePixelsError(finding)
    layout.stored = replace(fmt, rows=rows, columns=columns)
    layout.require_within_limits()
    probe(_wide(layout.stored, stream))  # damage to the codestream's header must not pass for its size
    layout.doubts.append(f"{finding}, which decompressing corrects")


def _roughness(samples: Frame, columns: int) -> float:
    """The mean step from a sample to the one below it, around the middle of the picture."""
    start = max(0, len(samples) - _PROBED_SAMPLES) // 2
    part = samples[start : start + _PROBED_SAMPLES].astype(np.float32)
    return float(np.abs(part[columns:] - part[:-columns]).mean()) if len(part) > columns else float("nan")


def _wide(fmt: PixelFormat, stream: Codestream) -> PixelFormat:
    if fmt.bits_allocated == 8 < stream.precision <= 16:
        return replace(fmt, bits_allocated=16, bits_stored=stream.precision)
    return fmt


def _settle_depth(layout: Layout, stream: Codestream, probe: Probe) -> None:
    """A wide codestream often holds narrow values, and then the header is right."""
    fmt, wide = layout.stored, _wide(layout.stored, stream)
    if wide != fmt and int(probe(wide).max()) > np.iinfo(np.uint8).max:
        layout.stored = wide
        layout.require_within_limits()
        layout.doubts.append(
            f"its frames hold {stream.precision}-bit values, but the header allocates 8 bits, "
            "which decompressing corrects"
        )


def _settle_overshoot(layout: Layout, instance: Instance, stream: Codestream, probe: Probe) -> None:
    """Lossy coding can lift white past Bits Stored, where a reader that masks would show black."""
    fmt = layout.stored
    is_narrower = fmt.bits_stored < stream.precision <= fmt.bits_allocated and stream.precision > 8
    if fmt.signed or not is_narrower or not registry.lossy_method(layout.syntax):
        return
    # DCT JPEG has only 8 or 12 bits, and any frame may overshoot. Other codings seldom differ from the label.
    if stream.name == codestreams.LOSSY_JPEG or (
        lossy.own_method(instance) and int(probe(fmt).max()) >> fmt.bits_stored
    ):
        layout.stored = replace(fmt, bits_stored=stream.precision)
        layout.notes.append(
            f"its lossy frames hold {stream.precision}-bit values, so Bits Stored is corrected from "
            f"{fmt.bits_stored}"
        )


def _settle_colour(layout: Layout, stream: Codestream, probe: Probe) -> None:
    """Some readers believe the markers and some the label, so the picture is asked."""
    fmt = layout.stored
    if fmt.samples != 3 or stream.name == codestreams.LOSSY_JPEG:
        return
    if stream.gives_rgb:
        layout.doubts.append("its JPEG 2000 frames have subsampled chroma, which is decoded to RGB")
        return
    labelled_ybr = fmt.photometric.startswith(("YBR_FULL", "YBR_PARTIAL"))
    marked_ybr = False if stream.has_colour_transform and stream.holds_ybr is None else stream.holds_ybr
    if marked_ybr in (None, labelled_ybr):
        return
    # JFIF markers get written by default, but a JP2 box names sYCC only on purpose.
    shown = True if stream.is_sycc else _shows_ybr(probe(fmt), fmt)
    if stream.holds_ybr is None and shown is not False:
        return  # a colour transform on top of YBR, which readers agree on
    is_ybr = labelled_ybr if shown is None else shown
    if is_ybr != labelled_ybr:
        layout.stored = replace(fmt, photometric="YBR_FULL" if is_ybr else "RGB")
    marked, labelled = ("YCbCr", "RGB") if marked_ybr else ("RGB", "YCbCr")
    layout.doubts.append(
        f"its {stream.name} markers say {marked} but Photometric Interpretation says {labelled}, so readers "
        f"differ on its colours; it is decoded as {'YCbCr' if is_ybr else 'RGB'}"
    )


def _shows_ybr(frame: Frame, fmt: PixelFormat) -> bool | None:
    """Medical pictures are mostly near grey: three equal samples in RGB, two at mid-range in YCbCr."""
    pixels = frame.reshape(-1, 3)[:: 1 + frame.size // _PROBED_SAMPLES].astype(np.float32)
    as_rgb = float(np.abs(pixels[:, ::2] - pixels[:, 1:2]).mean())
    as_ybr = float(np.abs(pixels[:, 1:] - (1 << fmt.bits_stored - 1)).mean())
    return True if as_ybr * _CLEARLY < as_rgb else False if as_rgb * _CLEARLY < as_ybr else None
