"""Every attribute that video coding drops or could make untrue, and what is done about it.

The manual's table is generated from `RULES`. An attribute that has no rule is copied, and stays true.
"""

from collections.abc import Callable
from dataclasses import dataclass

from workers.codecs.base import GREY
from workers.dicom import kinds
from workers.dicom.errors import UnreadableValueError
from workers.dicom.output.labels import OFFSET_TABLES, Changes
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.ultrasound.attributes import appearance, geometry, timing

Check = Callable[[Pixels], str | None]

_VIDEO_CLASSES = (
    "1.2.840.10008.5.1.4.1.1.3.1",  # Ultrasound Multi-frame
    "1.2.840.10008.5.1.4.1.1.3",  # its retired forerunner
    "1.2.840.10008.5.1.4.1.1.7.4",  # Multi-frame True Color Secondary Capture
)
_VIDEO_PIXELS = {
    "SamplesPerPixel": 3,
    "PhotometricInterpretation": "YBR_PARTIAL_420",
    "PlanarConfiguration": 0,
    "BitsAllocated": 8,
    "BitsStored": 8,
    "HighBit": 7,
    "PixelRepresentation": 0,
}
_PALETTES = tuple(
    f"{kind}{colour}PaletteColorLookupTable{part}"
    for colour in ("Red", "Green", "Blue")
    for kind in ("", "Segmented", "Large")
    for part in (("Data",) if kind == "Segmented" else ("Descriptor", "Data"))
)
_VALUE_RANGES = tuple(
    f"{end}{what}"
    for end in ("Smallest", "Largest")
    for what in ("ImagePixelValue", "PixelValueInSeries", "ImagePixelValueInPlane", "ValidPixelValue")
)


@dataclass(frozen=True)
class Rule:
    attributes: str
    section: str
    """Of PS3.3, unless it names another part."""
    done: str = ""
    """What the video has. Empty if the loop is always declined."""
    declined: str = ""
    """When the loop goes to `lossless` instead, which `check` finds out."""
    check: Check | None = None
    removed: tuple[str, ...] = ()
    bars_streaming: bool = False
    """Whether `check` also holds for video that is only watched, and replaces no instance."""


def _kind(pixels: Pixels) -> str | None:
    if kinds.is_mammogram(pixels.instance):
        return kinds.MAMMOGRAM
    if len(pixels) < 2:
        return "it is a still, not a loop"
    if pixels.instance.sop_class_uid not in _VIDEO_CLASSES:
        return "its SOP class is not one in which pacspress writes video"
    return None


# The first check that objects gives the reason, and each may rely on those before it.
RULES = (
    Rule(
        "SOP Class UID, Number of Frames",
        "A.7, A.8.5, A.59",
        "Kept",
        "A still, a mammogram, or any class but Ultrasound Multi-frame and Multi-frame True Color "
        "Secondary Capture. That includes Enhanced US Volume",
        _kind,
        bars_streaming=True,
    ),
    Rule(
        "Photometric Interpretation, Samples per Pixel, Planar Configuration, the bit depths",
        "PS3.5 8.2.7, 8.2.10",
        "8-bit YBR_PARTIAL_420. MONOCHROME1 is inverted first",
        "Signed, over 8 bits (palettes aside), or not grey, palette, RGB or YBR",
        appearance.samples,
        bars_streaming=True,
    ),
    Rule(
        "Rows, Columns",
        "PS3.5 8.2.7",
        "An odd size gains a copy of its last row or column, so every coordinate stays true. "
        "Derivation Description gives the old size",
    ),
    Rule(
        "Palettes, plain or segmented",
        "C.7.6.3.1.5, C.7.9",
        "Applied, and removed",
        "Supplemental, alpha or blended",
        appearance.blended_colour,
        (*_PALETTES, "PaletteColorLookupTableUID", "LargePaletteColorLookupTableUID"),
    ),
    Rule(
        "Presentation LUT Shape and Sequence",
        "C.7.6.1, C.11.6",
        "Applied, and removed",
        "A table, or a shape that contradicts Photometric Interpretation, which viewers show differently",
        appearance.presentation_lut,
        ("PresentationLUTShape", "PresentationLUTSequence"),
    ),
    Rule(
        "Rescale Slope, Intercept and Type, Modality LUT, Real World Value Mapping",
        "C.11.1, C.7.6.16.2.11",
        "An identity is removed",
        "Any other",
        appearance.value_mapping,
        ("RescaleSlope", "RescaleIntercept", "RescaleType", "ModalityLUTSequence"),
    ),
    Rule(
        "Window Center and Width, VOI LUT Function and Sequence",
        "C.11.2",
        "Applied to grey, and removed. Derivation Description and the report name one that mattered",
        f"It shows stored levels more than {appearance.UNSEEN_LEVELS} apart as one, or several views differ",
        appearance.window,
        ("WindowCenter", "WindowWidth", "WindowCenterWidthExplanation", "VOILUTSequence", "VOILUTFunction"),
    ),
    Rule(
        "Pixel Padding Value and Range Limit",
        "C.7.5.1.1.2",
        "Removed",
        "The loop has padding that is not black",
        appearance.pixel_padding,
        ("PixelPaddingValue", "PixelPaddingRangeLimit"),
    ),
    Rule(
        "ICC Profile, Color Space", "C.11.15", "Kept with colour. Removed from grey, where they had no effect"
    ),
    Rule(
        "Smallest and Largest Pixel Value of the image, plane and series; Histogram",
        "C.7.6.3, C.7.3.1, C.11.5",
        "Removed",
        removed=(*_VALUE_RANGES, "HistogramSequence"),
    ),
    Rule("Extended Offset Table and lengths", "C.7.6.3.1.8", "Removed", removed=OFFSET_TABLES),
    Rule(
        "An overlay in the pixel data",
        "C.9.2",
        declined="Always",
        check=appearance.embedded_overlay,
        bars_streaming=True,
    ),
    Rule("Overlay Data", "C.9.2, C.9.3", "A blank one is kept", "Any other", appearance.overlay_plane),
    Rule(
        "Display shutters", "C.7.6.11, C.7.6.15", "An open rectangle is kept", "Any other", appearance.shutter
    ),
    Rule("Mask Subtraction Sequence", "C.7.6.10", declined="Always", check=appearance.subtraction),
    Rule("Pixel component calibration", "C.8.5.5.1.4", "", "Always", appearance.component_calibration),
    Rule(
        "Ultrasound regions: place, units, deltas, reference pixel, Doppler and M-mode lines",
        "C.8.5.5",
        "Kept",
        f"A region's centimetres across and down differ by over {geometry.SQUARE_WITHIN:.1%}",
        geometry.region_spacing,
    ),
    Rule(
        "Pixel Spacing, Imager Pixel Spacing, Nominal Scanned Pixel Spacing",
        "10.7, C.8.6.3",
        "Kept",
        "Not square, by the same measure",
        geometry.pixel_spacing,
    ),
    Rule(
        "Pixel Aspect Ratio that is not square",
        "PS3.5 8.2.7",
        declined="Always",
        check=geometry.aspect_ratio,
        bars_streaming=True,
    ),
    Rule(
        "Pixel Aspect Ratio that is square",
        "PS3.5 8.2.7",
        "1:1 is removed",
        "Other numbers, such as 250:250, which some scanners mean as a voxel size",
        geometry.size_in_aspect_ratio,
        ("PixelAspectRatio",),
    ),
    Rule(
        "Frame Increment Pointer, and the vectors of slices, angles and pages",
        "C.7.6.6.1.2, C.8.6.4",
        "Followed. One that is missing, or names no usable time, is set to the times that the video has",
        "It names something other than time, or there is such a vector",
        geometry.frame_increment,
    ),
    Rule(
        "Frame Time, Frame Time Vector",
        "C.7.6.5.1",
        "Kept, and the video has these times, even or not. Failing both, they are written from Cine Rate, "
        "Recommended Display Frame Rate, Actual Frame Duration or each frame's date and time, "
        f"or as {timing.ASSUMED_RATE} frames a second if it states none. Derivation Description says which",
        "Unreadable, under 0.1 ms or over a minute; or the source is video, and no attribute has its times",
        timing.unplayable,
        bars_streaming=True,
    ),
    Rule(
        "Frame Delay, Trigger Time, Start and Stop Trim, display rate, playback sequencing, R Wave Time "
        "Vector and Pointer, Representative Frame, Frames of Interest, Frame Label Vector, curves",
        "C.7.6.5, C.7.6.9, C.8.5.6",
        "Kept. Every frame is coded, trimmed or not, with its own number and time",
    ),
    Rule(
        "Image Type",
        "C.8.5.6.1.1",
        "Value 1 becomes DERIVED",
        "VOLUME, or spatially related frames (0400 in value 4)",
        geometry.image_type,
    ),
    Rule(
        "Spacing Between Slices, Slice Thickness, Number of Slices",
        "C.7.6.2, C.7.6.16.2.1",
        "Kept",
        "A distance other than 0, or several slices",
        geometry.slices,
    ),
    Rule(
        "Dimension organisation, Volumetric Properties, Ultrasound Frame of Reference",
        "C.7.6.17, C.8.24.2",
        "Dimensions of time are kept",
        "Any other",
        geometry.dimensions,
    ),
    Rule("IVUS pullback", "C.8.5.6.1.21", "A manual one is kept", "Motorised or gated", geometry.pullback),
    Rule(
        "Functional groups",
        "C.7.6.16",
        "Those of time, anatomy, contrast, references, spacing and one fixed plane are kept",
        "Any other standard one, or a plane that moves",
        geometry.functional_groups,
    ),
    Rule(
        "Pixel Data beyond the last frame",
        "PS3.5 8.1.1",
        "A few zero bytes are dropped",
        "Anything else, which may be slices. The file is then kept as it came",
        geometry.surplus,
        bars_streaming=True,
    ),
    Rule("Stereo Pairs Present", "C.7.6.6.1.3", "NO is kept", "YES", geometry.stereo_pairs),
    Rule("Concatenation UID", "C.7.6.16.2.2.4", declined="Always", check=geometry.concatenation),
    Rule("Multiplexed audio channels", "C.7.6.5.1.3", declined="Always", check=appearance.sound),
    Rule("Icon Image Sequence", "C.7.6.1.1.6", "Kept, uncompressed"),
    Rule(
        "Private attributes",
        "PS3.5 7.8",
        "Kept byte for byte. One that repeats the source's size or coding is not updated",
        "The voxel size of a Philips or Eigen volume",
        geometry.private_voxels,
    ),
)


def obstacle(pixels: Pixels, *, only_watched: bool = False) -> str | None:
    """Why video would misrepresent the instance, if it would."""
    checks = (rule.check for rule in RULES if rule.check and (rule.bars_streaming or not only_watched))
    try:
        return next(filter(None, (check(pixels) for check in checks)), None)
    except UnreadableValueError as error:
        return f"{error}, and video depends on it"


def describe_video(changes: Changes, pixels: Pixels, rows: int, columns: int) -> list[str]:
    """Label pixel data that is now H.264 or HEVC. Returns clauses for Derivation Description."""
    fmt = pixels.format
    changes.remove(*(keyword for rule in RULES for keyword in rule.removed))
    if fmt.photometric in GREY:
        changes.remove("ICCProfile", "ColorSpace")
    for keyword, value in {"Rows": rows, "Columns": columns, **_VIDEO_PIXELS}.items():
        changes.set(keyword, value)
    clauses = timing.describe(changes, pixels)
    if appearance.has_own_view(pixels):
        clauses.append("the source's window or VOI LUT applied")
    if (rows, columns) != (fmt.rows, fmt.columns):
        clauses.append(f"padded from {fmt.columns} x {fmt.rows} pixels")
    return clauses


def notes(pixels: Pixels) -> list[str]:
    """Clauses for the report's reason."""
    found = []
    if timing.is_assumed(pixels):
        found.append(f"it states no frame time, so the video plays at {timing.ASSUMED_RATE} frames a second")
    if appearance.has_own_view(pixels):
        found.append("video has no window or lookup table, so its own was applied to the picture")
    return found
