"""One reading of an instance's Pixel Data, with what was found on the way to it."""

from dataclasses import dataclass, field

from workers.codecs.base import PixelFormat
from workers.dicom import limits
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.structure import Span

_MISSING_FRAMES, _MISSING_SHARE = 1, 0.02
"""Writers that work the count out from a duration and a rate miss it by this much. More is a loss."""
_PER_FRAME = (
    *("PerFrameFunctionalGroupsSequence", "FrameLabelVector", "PageNumberVector", "SliceLocationVector"),
    *("GridFrameOffsetVector", "PositionerPrimaryAngleIncrement", "EnergyWindowVector", "DetectorVector"),
)
"""Attributes with a value for each frame, which fit no longer if any but the last frame is missing."""


@dataclass
class Layout:
    """Starts as the data set describes it. Whatever changes it says why, in one of the three lists."""

    syntax: str
    stored: PixelFormat
    count: int
    coded_size: tuple[int, int] | None = None
    """The rows and columns that the codestreams name, where those are not the picture's."""
    has_padded_rows: bool = False
    """Whether each uncompressed row has one more pixel, which completes its last pair."""
    gives_rgb: bool = False
    frames: list[list[Span]] = field(default_factory=list)
    """Each frame's fragments, where frames are coded one by one."""
    implied: dict[str, object] = field(default_factory=dict)
    """Attributes for what only the coding says, and that decoded frames therefore need."""
    notes: list[str] = field(default_factory=list)
    """Repairs that are beyond doubt."""
    doubts: list[str] = field(default_factory=list)
    """Repairs that other readers may not make, so that a recoded instance would look different to them."""
    omitted: list[str] = field(default_factory=list)

    def require_within_limits(self) -> None:
        if self.stored.frame_bytes > limits.MAX_FRAME_BYTES:
            raise UnreadablePixelsError(
                f"a frame is larger than {limits.MAX_FRAME_BYTES >> 20} MiB, the limit"
            )
        if not 0 < self.count <= limits.MAX_FRAMES:
            raise UnreadablePixelsError(f"the number of frames is not between 1 and {limits.MAX_FRAMES:,}")
        if self.count * self.stored.frame_bytes > limits.MAX_DECODED_BYTES:
            limit = limits.MAX_DECODED_BYTES // limits.GIB
            raise UnreadablePixelsError(f"its pixels decode to more than {limit} GiB, the limit")

    def recount(self, instance: Instance, held: int, *, take_surplus: bool) -> None:
        """Settle the number of frames, given that the Pixel Data holds `held` whole ones."""
        if held == self.count:
            return
        finding = f"its pixel data holds {held:,} frames, not the {self.count:,} frames that the header names"
        listed = {len(instance.values(keyword)) for keyword in _PER_FRAME if keyword in instance}
        times = instance.values("FrameTimeVector")
        if held > self.count and not (take_surplus and listed <= {held} and len(times) in (0, held)):
            self.omitted.append(f"{finding}, and only those are decoded")
            return
        missing = self.count - held
        if not held or missing > max(_MISSING_FRAMES, _MISSING_SHARE * self.count) or listed - {held}:
            raise UnreadablePixelsError(finding)
        if len(times) > held:
            self.implied["FrameTimeVector"] = times[:held]
        self.doubts.append(f"{finding}, and decompressing corrects Number of Frames")
        self.count = held


def as_described(instance: Instance, *, coded: bool) -> Layout:
    """The layout that the Image Pixel module gives. `coded` says that the Pixel Data is encapsulated."""
    number = instance.number
    stated = int(number("BitsAllocated") or 0)
    bits = int(number("BitsStored") or stated)
    # A codestream has no words of its own, so writers give its precision, or less, as Bits Allocated.
    allocated = 16 if coded and 8 < max(stated, bits) <= 16 else stated
    fmt = PixelFormat(
        rows=int(number("Rows") or 0),
        columns=int(number("Columns") or 0),
        samples=int(number("SamplesPerPixel") or 1),
        bits_allocated=allocated,
        bits_stored=bits,
        signed=number("PixelRepresentation") == 1,
        photometric=instance.text("PhotometricInterpretation"),
        planar=number("PlanarConfiguration") == 1,
    )
    sized = fmt.rows > 0 and fmt.columns > 0 and fmt.samples > 0
    if not (sized and allocated in (1, 8, 16, 32, 64) and 0 < fmt.bits_stored <= allocated):
        raise UnreadablePixelsError("the header's image size or bit depth is missing or impossible")
    layout = Layout(instance.syntax, fmt, instance.frame_count)
    layout.require_within_limits()
    if allocated != stated:
        layout.doubts.append(f"its header allocates {stated} bits for {bits}, which decompressing corrects")
    return layout
