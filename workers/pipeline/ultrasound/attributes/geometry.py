"""Checks that say why an instance is not one plane of square pixels seen over time, or else give None."""

import math
import re

from pydicom.datadict import keyword_for_tag
from pydicom.dataset import Dataset

from workers.codecs import syntaxes
from workers.dicom.dictionary import tag_of
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation.cine import TIME_KEYWORDS
from workers.dicom.reading import Holder, items, numbers, values

SQUARE_WITHIN = 0.005
"""Scanners round a pixel's two sides apart. This much is 4 pixels across a picture of 800."""

_NOT_SQUARE = "its pixels are not square, as those of DICOM video must be"
_VOLUME = "its frames are slices of a volume"
_CENTIMETRES = 3  # PS3.3 C.8.5.5.1.15
_SPATIALLY_RELATED = 0x0400  # PS3.3 C.8.5.6.1.1
_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
_DEPTHS = ("SpacingBetweenSlices", "SliceThickness")
_OTHER_VECTORS = (
    *("SliceLocationVector", "FramePrimaryAngleVector", "FrameSecondaryAngleVector", "PageNumberVector"),
    *("DisplayWindowLabelVector", "GridFrameOffsetVector", "SliceVector"),
)
_VOLUME_FRAME = ("VolumeFrameOfReferenceUID", "VolumeToTransducerMappingMatrix", "ApexPosition")
_TIME_DIMENSIONS = (
    *("TemporalPositionIndex", "TemporalPositionTimeOffset"),
    *("FrameAcquisitionDateTime", "FrameReferenceDateTime", "NominalCardiacTriggerDelayTime"),
)
_GROUPS_THAT_STAY_TRUE = (
    *("PixelMeasuresSequence", "FrameContentSequence", "PlanePositionSequence", "PlaneOrientationSequence"),
    *("FrameAnatomySequence", "ReferencedImageSequence", "DerivationImageSequence"),
    *("ContrastBolusUsageSequence", "TemporalPositionSequence"),
    *("CardiacSynchronizationSequence", "RespiratorySynchronizationSequence"),
)
_PLACES = {
    "PlanePositionSequence": "ImagePositionPatient",
    "PlaneOrientationSequence": "ImageOrientationPatient",
    "FrameContentSequence": "InStackPositionNumber",
}
# Group, creator (None for any) and element, as 3D Slicer's and GDCM's readers of these volumes have them.
_PRIVATE_VOXELS = (
    (0x1129, "Eigen, Inc", 0x16),
    (0x1129, "Eigen Artemis", 0x16),
    (0x200D, "Philips US Imaging DD 036", 0x03),
    (0x3001, None, 0x03),  # Philips QLAB's Cartesian export
)


def aspect_ratio(pixels: Pixels) -> str | None:
    return _NOT_SQUARE if _unequal(numbers(pixels.instance, "PixelAspectRatio")) else None


def size_in_aspect_ratio(pixels: Pixels) -> str | None:
    """Video must not have the attribute, and some scanners state their voxel size nowhere else."""
    if set(numbers(pixels.instance, "PixelAspectRatio")) - {0, 1}:
        return "its Pixel Aspect Ratio may be a voxel size, and video must not have that attribute"
    return None


def pixel_spacing(pixels: Pixels) -> str | None:
    holders = _with_pixel_measures(pixels.instance)
    unequal = any(_unequal(numbers(holder, keyword)) for holder in holders for keyword in _SPACINGS)
    return _NOT_SQUARE if unequal else None


def region_spacing(pixels: Pixels) -> str | None:
    """Only distance against distance counts. Some volumes state it outside any region."""
    source = pixels.instance
    holders: list[Holder] = [source, *items(source, "SequenceOfUltrasoundRegions")]
    for holder in holders:
        spatial = numbers(holder, "PhysicalUnitsXDirection", "PhysicalUnitsYDirection") == [_CENTIMETRES] * 2
        if spatial and _unequal(numbers(holder, "PhysicalDeltaX", "PhysicalDeltaY")):
            return _NOT_SQUARE
    return None


def frame_increment(pixels: Pixels) -> str | None:
    source = pixels.instance
    pointers = set(numbers(source, "FrameIncrementPointer")) - {0, *map(tag_of, TIME_KEYWORDS)}
    if pointers or any(map(source.values, _OTHER_VECTORS)):
        return "its frames are positions, angles or pages, not times"
    return None


def image_type(pixels: Pixels) -> str | None:
    kinds = [kind.strip() for kind in pixels.instance.text("ImageType").split("\\")]
    modes = int(kinds[3], 16) if len(kinds) > 3 and re.fullmatch("[0-9A-Fa-f]{1,4}", kinds[3]) else 0
    return f"{_VOLUME}, by its Image Type" if modes & _SPATIALLY_RELATED or "VOLUME" in kinds else None


def slices(pixels: Pixels) -> str | None:
    source = pixels.instance
    deep = any(
        any(numbers(holder, keyword)) for holder in _with_pixel_measures(source) for keyword in _DEPTHS
    )
    if deep or max(numbers(source, "NumberOfSlices"), default=0) > 1:
        return f"{_VOLUME}, by their thickness, spacing or number"
    return None


def dimensions(pixels: Pixels) -> str | None:
    source = pixels.instance
    indices = items(source, "DimensionIndexSequence")
    pointers = {pointer for index in indices for pointer in numbers(index, "DimensionIndexPointer")}
    organised = source.text("DimensionOrganizationType") or source.text("VolumetricProperties") == "VOLUME"
    if organised or pointers - set(map(tag_of, _TIME_DIMENSIONS)) or any(map(source.values, _VOLUME_FRAME)):
        return f"{_VOLUME}, by its dimensions or frame of reference"
    return None


def pullback(pixels: Pixels) -> str | None:
    source = pixels.instance
    driven = source.text("IVUSAcquisition") in ("MOTOR_PULLBACK", "GATED_PULLBACK")
    if driven or any(numbers(source, "IVUSPullbackRate", "IVUSGatedRate")):
        return f"{_VOLUME}, taken by a measured pullback"
    return None


def private_voxels(pixels: Pixels) -> str | None:
    source = pixels.instance
    for group, creator, element in _PRIVATE_VOXELS:
        blocks = (block for block in range(0x10, 0x100) if group << 16 | block << 8 | element in source)
        if any(creator in (None, source.text(group << 16 | block).strip()) for block in blocks):
            return f"{_VOLUME}, by a private voxel size"
    return None


def functional_groups(pixels: Pixels) -> str | None:
    groups = _functional_groups(pixels.instance)
    tags = {tag for group in groups for tag in group.keys() if not tag.is_private and tag.element}  # noqa: SIM118
    if others := sorted(tags - set(map(tag_of, _GROUPS_THAT_STAY_TRUE))):
        return f"video would not honour its functional group {keyword_for_tag(others[0]) or others[0]}"
    for macro, keyword in _PLACES.items():
        places = {tuple(numbers(item, keyword)) for group in groups for item in items(group, macro)}
        if len(places - {()}) > 1:
            return f"{_VOLUME}, by their positions"
    return None


def surplus(pixels: Pixels) -> str | None:
    """Some 4D volumes count only their times as frames, and hold the other slices beyond them."""
    return pixels.reason_to_keep if pixels.instance.syntax in syntaxes.NATIVE else None


def stereo_pairs(pixels: Pixels) -> str | None:
    paired = pixels.instance.text("StereoPairsPresent") == "YES"
    return "its frames are stereoscopic pairs, which 2D video cannot carry" if paired else None


def concatenation(pixels: Pixels) -> str | None:
    is_part = values(pixels.instance, "ConcatenationUID")
    return "it is part of a concatenation, whose parts must stay alike" if is_part else None


def _unequal(sides: list[float]) -> bool:
    return len(sides) == 2 and all(sides) and not math.isclose(*map(abs, sides), rel_tol=SQUARE_WITHIN)


def _functional_groups(source: Instance) -> list[Dataset]:
    return items(source, "SharedFunctionalGroupsSequence") + items(source, "PerFrameFunctionalGroupsSequence")


def _with_pixel_measures(source: Instance) -> list[Holder]:
    groups = _functional_groups(source)
    return [source, *(item for group in groups for item in items(group, "PixelMeasuresSequence"))]
