"""Checks that say why a video would look unlike its source or falsify its values, or else give None."""

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import GREY, PALETTE
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.display import Display
from workers.dicom.reading import items, numbers, values

UNSEEN_LEVELS = 4
"""Of 255. Coding at the default floor of 38 dB changes a typical pixel by nearly as much."""

_COLOUR_MODELS = ("RGB", "YBR_FULL", "YBR_PARTIAL_422")
_OVERLAY_GROUPS = range(0x6000_0000, 0x6020_0000, 0x2_0000)
_OVERLAY_DATA = 0x3000
_COMPONENT_CALIBRATION = (
    *("PixelComponentOrganization", "PixelComponentMask", "PixelComponentRangeStart"),
    *("TableOfXBreakPoints", "TableOfPixelValues", "PixelValueMappingCodeSequence"),
)
_SHUTTER_EDGES = tuple(
    f"Shutter{edge}Edge" for edge in ("LeftVertical", "UpperHorizontal", "RightVertical", "LowerHorizontal")
)


def samples(pixels: Pixels) -> str | None:
    fmt = pixels.format
    if not fmt.is_one_of(grey_or_palette=(*GREY, PALETTE), colour=_COLOUR_MODELS):
        return "video cannot carry its colour model"
    if fmt.signed or (fmt.bits_stored > 8 and fmt.photometric != PALETTE):
        return "video holds only unsigned 8-bit samples"
    return None


def blended_colour(pixels: Pixels) -> str | None:
    source, grey = pixels.instance, pixels.format.photometric in GREY
    supplemental = grey and source.text("PixelPresentation") in ("COLOR", "MIXED")
    blending = ("AlphaPaletteColorLookupTableDescriptor", "DataFrameAssignmentSequence")
    if supplemental or any(source.values(keyword) for keyword in blending):
        return "video would lose the colours that a viewer blends into it"
    return None


def presentation_lut(pixels: Pixels) -> str | None:
    """Where the two attributes disagree, so do viewers. No one video looks as the source does in them all."""
    source = pixels.instance
    fitting = "INVERSE" if pixels.format.photometric == "MONOCHROME1" else "IDENTITY"
    if source.text("PresentationLUTShape") not in ("", fitting):
        return "its Presentation LUT Shape contradicts its photometric interpretation"
    return (
        "video would lose its presentation lookup table" if source.values("PresentationLUTSequence") else None
    )


def window(pixels: Pixels) -> str | None:
    """One view goes into the picture. It must hide nothing that another window would have shown."""
    display = Display(pixels)
    if not display.grey_views:
        return None
    first, *others = (view.astype(int) for view in display.grey_views)
    if any(np.abs(other - first).max() > UNSEEN_LEVELS for other in others):
        return "it has several windows or lookup tables, and video can hold only one"
    if _hides_levels(first, np.arange(len(first))) and _hides_levels(first, _values_in_use(pixels)):
        return "video has no window or lookup table, and applying its own would hide grey levels for good"
    return None


def has_own_view(pixels: Pixels) -> bool:
    """Whether a window or lookup table visibly changes the picture."""
    display = Display(pixels)
    if not display.grey_views:
        return False
    stored = np.arange(len(display.grey_views[0]))
    plain = np.rint(255 * stored / stored[-1])
    apart = min(np.abs(display.grey_views[0] - ramp).max() for ramp in (plain, 255 - plain))
    return bool(apart > UNSEEN_LEVELS)


def _hides_levels(view: NDArray[np.int_], stored: NDArray[np.intp]) -> bool:
    """Whether stored values that can be told apart are shown as one level."""
    shown, widest = view[stored], UNSEEN_LEVELS * len(view) / 256
    return any(np.ptp(stored[shown == level]) > widest for level in np.unique(shown))


def _values_in_use(pixels: Pixels) -> NDArray[np.intp]:
    display, used = Display(pixels), np.zeros(1 << pixels.format.bits_stored, bool)
    for frame in pixels:
        used[display.stored_values(frame)] = True
    return np.flatnonzero(used)


def pixel_padding(pixels: Pixels) -> str | None:
    """Viewers blank padding. Once it is no longer named, it has to be black by itself."""
    limits = numbers(pixels.instance, "PixelPaddingValue", "PixelPaddingRangeLimit")
    views = Display(pixels).grey_views
    if not (limits and views):
        return None
    stored = np.arange(len(views[0]))
    visible = (stored >= min(limits)) & (stored <= max(limits)) & (views[0] > UNSEEN_LEVELS)
    if visible.any() and visible[_values_in_use(pixels)].any():
        return "video would show its pixel padding as part of the picture"
    return None


def value_mapping(pixels: Pixels) -> str | None:
    source = pixels.instance
    rescaled = set(numbers(source, "RescaleSlope")) - {0, 1} or any(numbers(source, "RescaleIntercept"))
    has_unit = source.text("RescaleType") not in ("", "US")
    mapped = any(map(source.values, ("ModalityLUTSequence", "RealWorldValueMappingSequence")))
    if rescaled or has_unit or mapped:
        return "its pixel values stand for a quantity, and lossy coding would falsify them"
    return None


def component_calibration(pixels: Pixels) -> str | None:
    regions = items(pixels.instance, "SequenceOfUltrasoundRegions")
    if any(values(region, keyword) for region in regions for keyword in _COMPONENT_CALIBRATION):
        return "its pixel values are calibrated, and lossy coding would falsify them"
    return None


def embedded_overlay(pixels: Pixels) -> str | None:
    return "video would lose the overlay in its pixel data" if pixels.has_embedded_overlay else None


def overlay_plane(pixels: Pixels) -> str | None:
    source = pixels.instance
    planes = filter(None, (source.elements.get(group | _OVERLAY_DATA) for group in _OVERLAY_GROUPS))
    if any(chunk.strip(b"\0") for plane in planes for chunk in source.chunks(plane.value)):
        return "a video player would not draw its overlay"
    return None


def shutter(pixels: Pixels) -> str | None:
    source, fmt = pixels.instance, pixels.format
    shape, edges = source.text("ShutterShape"), numbers(source, *_SHUTTER_EDGES)
    is_open = len(edges) == 4 and max(edges[:2]) <= 1 and edges[2] >= fmt.columns and edges[3] >= fmt.rows
    if shape and not (shape == "RECTANGULAR" and is_open):
        return "a video player would show what its shutter hides"
    return None


def subtraction(pixels: Pixels) -> str | None:
    subtracts = pixels.instance.values("MaskSubtractionSequence")
    return "its frames are subtracted for display, which magnifies loss" if subtracts else None


def sound(pixels: Pixels) -> str | None:
    audible = pixels.instance.values("MultiplexedAudioChannelsDescriptionCodeSequence")
    return "new video would lose its sound" if audible else None
