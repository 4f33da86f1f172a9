"""What video coding does to a loop's attributes."""

from workers.dicom.display import PALETTE_KEYWORDS
from workers.dicom.labels import OFFSET_TABLES, Changes

_GREY_ONLY = (
    *("WindowCenter", "WindowWidth", "WindowCenterWidthExplanation", "VOILUTSequence", "VOILUTFunction"),
    *("RescaleSlope", "RescaleIntercept", "RescaleType", "ModalityLUTSequence", "PresentationLUTShape"),
    *("PixelPaddingValue", "PixelPaddingRangeLimit"),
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


def describe_video(changes: Changes, rows: int, columns: int) -> None:
    """Label pixel data that is now H.264 or HEVC (PS3.5 8.2.7 and 8.2.10)."""
    changes.remove(*OFFSET_TABLES, *_GREY_ONLY, *PALETTE_KEYWORDS)
    changes.remove("PaletteColorLookupTableUID", "PixelAspectRatio")
    for keyword, value in {"Rows": rows, "Columns": columns, **_VIDEO_PIXELS}.items():
        changes.set(keyword, value)
