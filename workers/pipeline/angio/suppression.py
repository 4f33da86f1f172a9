"""Deciding whether to suppress an instance's background, and labelling it if so."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from workers.codecs import registry
from workers.codecs.base import GREY, Frame, FrameEncoder
from workers.dicom import kinds
from workers.dicom.instance import Instance
from workers.dicom.output import functional_groups, labels
from workers.dicom.output.labels import Changes, Code
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Frames
from workers.imaging.angiography.field import Field, FieldStatus, find_field
from workers.pipeline import lossless, selection
from workers.pipeline.angio.shutters import declared_field
from workers.pipeline.models.angio import Segmentation, Suppression
from workers.pipeline.models.report import Fidelity
from workers.pipeline.work import Result, Work

MAX_PIXELS = 5000 * 5000  # a frame; segmentation holds several copies of one
_LABEL_BYTES = 1000  # at most, for the record of the derivation
_FRAME_LABEL_BYTES = 500  # and for that in each frame's functional groups


class _Claim(NamedTuple):
    fidelity: Fidelity
    blanked: str


_SEGMENTATIONS = {
    Segmentation.SAFE: _Claim(Fidelity.DIAGNOSTICALLY_LOSSLESS, "Background outside the X-ray field"),
    # It has no evidence that what it blanks is empty.
    Segmentation.PAPER: _Claim(Fidelity.LOSSY, "Area outside a ray-cast contour, which may hold anatomy"),
}


class Derivation(NamedTuple):
    description: str
    codes: tuple[Code, ...]
    settings: str
    """All that shapes the result, and so its UID."""


@dataclass(frozen=True)
class PreparedFrames:
    """The frames to code, with the labels that are true of them."""

    frames: Frames
    changes: Changes
    fidelity: Fidelity
    derivation: Derivation | None = None


class Suppressed:
    """Frames whose background is replaced as they are read, so that a long run is never held whole."""

    def __init__(self, frames: Frames, field: Field) -> None:
        self._frames = frames
        self._background = ~field.keep
        self._fill = field.fill

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[Frame]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Frame:
        frame = self._frames[index].copy()
        np.copyto(frame, self._fill, where=self._background)
        return frame


def untouched(work: Work) -> PreparedFrames:
    return PreparedFrames(work.pixels, work.changes(), Fidelity.LOSSLESS)


def code(work: Work, prepared: PreparedFrames) -> Result:
    """Write the prepared frames as the `lossless` profile would."""
    if prepared.fidelity is Fidelity.LOSSLESS:
        return lossless.compress(work)
    return lossless.code_frames(work, prepared.frames, prepared.changes, prepared.fidelity)


def is_coded_with_loss(work: Work) -> bool:
    return lossy.is_coded_with_loss(work.source)


def prepare(work: Work, gauge: FrameEncoder | None = None) -> PreparedFrames:
    """Suppress the background if that is safe, and if coding with `gauge` shows it worth a new UID."""
    if obstacle := _obstacle(work):
        return _leave(work, obstacle)
    gauge = gauge or _quickest_encoder(work)
    field = _segment(work)
    if field.status is not FieldStatus.FOUND:
        return _leave(work, field.status.value)
    frames = Suppressed(work.pixels, field)
    least = work.options.min_saving
    saving = _saving(work.pixels, frames, gauge, least, _label_bytes(work))
    if saving < least or saving <= 0:
        return _leave(
            work, f"it would save {max(saving, 0):.1%}, and the least worth a new UID is {least:.1%}"
        )
    method = work.options.segmentation
    reason = field.status.value if method is Segmentation.SAFE else "it lies outside the ray-cast contour"
    work.mask = field.keep.astype(np.uint8) * np.uint8(255)
    work.suppression = Suppression(
        applied=True, segmentation=method, share=round(field.share, 4), saving=round(saving, 4), reason=reason
    )
    derivation = _derivation(work, field, gauge)
    exact = derivation._replace(description=f"{derivation.description}; all other pixels unchanged")
    return PreparedFrames(frames, derived_labels(work, exact), _SEGMENTATIONS[method].fidelity, derivation)


def derived_labels(work: Work, derivation: Derivation) -> Changes:
    changes = work.changes()
    labels.mark_derived(changes, work.source, *derivation, work.created_at)
    if functional_groups.is_enhanced(work.source):
        functional_groups.mark_derived(changes, work.source, derivation.description, derivation.codes)
    return changes


def unsuited_kind(source: Instance) -> str | None:
    """Return why no X-ray profile may change this kind of image, or None if one may."""
    if kinds.is_mammogram(source):
        return kinds.MAMMOGRAM
    return None if kinds.is_projection_xray(source) else "it is not a projection X-ray image"


def _quickest_encoder(work: Work) -> FrameEncoder:
    allowed = sorted(work.options.codecs, key=lambda codec: codec != "jpegls")
    return selection.encoders_for(work.pixels.coding_format, [work.options.codec, *allowed, "jpegls"])[0]


def _leave(work: Work, reason: str) -> PreparedFrames:
    work.mask = np.full(work.pixels.format.shape[:2], 255, np.uint8)
    work.suppression = Suppression(
        applied=False, segmentation=work.options.segmentation, share=0, saving=0, reason=reason
    )
    if work.options.suppress is not False:
        work.notes.append(f"the background was left alone: {reason}")
    return untouched(work)


def _obstacle(work: Work) -> str | None:
    pixels, fmt = work.pixels, work.pixels.format
    if work.options.suppress is False:
        return "suppression is turned off"
    if fmt.photometric not in GREY or fmt.samples != 1 or fmt.bits_allocated not in (8, 16):
        return "it is not an 8- or 16-bit grey image"
    if reason := unsuited_kind(work.source):
        return reason
    if is_coded_with_loss(work) and work.options.codec in ("auto", registry.JPEG):
        return "it is already coded with loss"
    if fmt.rows * fmt.columns > MAX_PIXELS:
        return f"a frame has more than {MAX_PIXELS:,} pixels, the limit for segmentation"
    if pixels.has_embedded_overlay or pixels.coding_format != fmt:
        return "its unused high bits hold data, such as an overlay"
    return functional_groups.obstacle_to_deriving(work.source)


def _segment(work: Work) -> Field:
    source, options, fmt = work.source, work.options, work.pixels.format
    if options.segmentation is Segmentation.PAPER:
        from workers.imaging.angiography.paper import (
            RayCasting,  # SciPy is slow to load
            paper_field,  # SciPy is slow to load
        )

        parameters = RayCasting(options.w1, options.w2, options.t, options.alpha, options.ray_step_degrees)
        return Field(paper_field(work.pixels, parameters), FieldStatus.FOUND, fill=0)
    # MONOCHROME1 is used both for inverted values and for the same values shown inverted.
    properties = chain([source], *functional_groups.macros(source, "FramePixelDataPropertiesSequence"))
    signs = (each.number("PixelIntensityRelationshipSign") for each in properties)
    inverted = fmt.photometric == "MONOCHROME1" or -1 in signs
    return find_field(
        work.pixels,
        either_polarity=inverted,
        declared=declared_field(source, fmt.shape),
    )


def _label_bytes(work: Work) -> float:
    """What the new labels add to each frame."""
    return _LABEL_BYTES / len(work.pixels) + _FRAME_LABEL_BYTES * functional_groups.is_enhanced(work.source)


def _saving(
    plain: Frames, suppressed: Frames, gauge: FrameEncoder, least: float, label_bytes: float
) -> float:
    """Net of the new labels. From a quarter of the middle frame, or all of it if that leaves a doubt."""
    pair = plain[len(plain) // 2], suppressed[len(plain) // 2]
    rows = np.arange(len(pair[0]))
    for chosen in (rows % 32 < 8, rows >= 0):
        with registry.codec_errors("measuring the saving"):
            before, after = (len(gauge.encode(frame[chosen])) for frame in pair)
        saving = 1 - (after + label_bytes * float(chosen.mean())) / before
        if abs(saving - least) > 0.05:
            break
    return saving


def _derivation(work: Work, field: Field, gauge: FrameEncoder) -> Derivation:
    options = work.options
    blanked = f"{_SEGMENTATIONS[options.segmentation].blanked} ({field.share:.1%} of the pixels)"
    mask = hashlib.sha256(np.packbits(field.keep).tobytes()).hexdigest()
    settings = f"suppress|{options.segmentation}|{mask}|{field.fill}|{options.codec}|{gauge.codec}"
    return Derivation(f"{blanked} set to {field.fill}", (labels.PIXEL_MASK,), settings)
