"""What a user may ask of the ultrasound profiles, and what their report says."""

import json
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

TierName = Literal["top", "middle", "background"]
RoiMethod = Literal["auto", "texture", "marked", "plaque", "none"]
Coordinate = Annotated[float, Field(ge=0, le=65535, allow_inf_nan=False)]
MAX_REGIONS = 64
MAX_REGIONS_TEXT = 200_000


class Region(BaseModel):
    """A marked shape. Coordinates are pixels: x to the right, y down, from 0, both ends included."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    tier: TierName = Field("top", description="The quality tier of the pixels inside.")
    rectangle: tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None = Field(
        None, description="Left, top, right and bottom: [x0, y0, x1, y1]."
    )
    polygon: tuple[tuple[Coordinate, Coordinate], ...] | None = Field(
        None, min_length=3, max_length=1000, description="The corners in order: [[x, y], ...]."
    )

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.rectangle is None) == (self.polygon is None):
            raise ValueError("a region has either a rectangle or a polygon")
        if self.rectangle and (
            self.rectangle[0] > self.rectangle[2] or self.rectangle[1] > self.rectangle[3]
        ):
            raise ValueError(
                "a rectangle is [left, top, right, bottom], with left <= right and top <= bottom"
            )
        return self

    @property
    def corners(self) -> tuple[tuple[float, float], ...]:
        if self.rectangle is None:
            return self.polygon or ()
        left, top, right, bottom = self.rectangle
        return (left, top), (right, top), (right, bottom), (left, bottom)


class UltrasoundOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    qp: int = Field(22, ge=0, le=51, description="Quantisation parameter of the top tier; lower is finer.")
    target_psnr: float | None = Field(
        None,
        ge=20,
        le=55,
        allow_inf_nan=False,
        description="In place of `qp`: the coarsest coding whose top tier reaches this many dB. "
        "The floors still hold, so lower `min_psnr` for a target below it.",
    )
    delta_qp: int = Field(
        18,
        ge=0,
        le=51,
        description="How much coarser the background is. The middle tier gets half of it; in an `auto` "
        "map, its moving parts get a quarter.",
    )
    roi: RoiMethod = Field(
        "auto",
        description="How the tiers are found. `auto` becomes `marked` when `regions` are given; "
        "`plaque` tracks the top-tier `regions` through the loop.",
    )
    regions: tuple[Region, ...] = Field(
        (),
        max_length=MAX_REGIONS,
        description="Marked shapes, as a list or as JSON text: "
        '[{"tier": "top", "rectangle": [x0, y0, x1, y1]}, {"tier": "middle", "polygon": [[x, y], ...]}].',
    )
    despeckle: Literal["none", "lsmv", "hybrid-median", "srad"] = Field(
        "none", description="Speckle filter for the grey tissue of the scan area. It changes the picture."
    )
    min_psnr: float = Field(
        38,
        ge=0,
        le=60,
        allow_inf_nan=False,
        description="Floor in dB for the top tier over the loop; its worst frame and the colour flow "
        "may be 3 dB lower. 0 turns the floors off.",
    )
    max_ratio: float | None = Field(
        None,
        ge=1,
        le=10_000,
        description="Cap on the video's compression ratio, against uncompressed pixels.",
    )
    recode_lossy: bool = Field(
        True, description="Whether an already lossy loop may be coded again, which must save a quarter."
    )
    preset: Literal["fast", "default", "slow"] = Field(
        "default",
        description="How much time the video encoder spends on saving bits. With `archive`, "
        "`fast` always takes the pixel model that decodes ten times as fast, `slow` gives the smallest file, "
        "and `default` takes the slow model only where it saves 5%.",
    )
    structure: Literal["auto", "intra", "ippp", "ibp", "ibbp"] = Field(
        "auto", description="The pattern of frame types; `auto` is the one that saves most."
    )
    bitrate_kbps: int | None = Field(
        None,
        ge=8,
        le=50_000,
        description="Target bit rate in kbit/s, in place of `qp`. The floors still hold.",
    )
    adjust_coefficients: bool = Field(
        False,
        description="Strengthen prediction residuals in the top tier and weaken them elsewhere. "
        "It costs fidelity.",
    )

    @property
    def roi_method(self) -> RoiMethod:
        return "marked" if self.roi == "auto" and self.regions else self.roi

    @field_validator("regions", mode="before")
    @classmethod
    def _parse_json(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        if len(value) > MAX_REGIONS_TEXT:
            raise ValueError(f"regions may have at most {MAX_REGIONS_TEXT} characters")
        try:
            return json.loads(value or "[]")
        except (ValueError, RecursionError) as error:
            raise ValueError(f"regions is not a JSON list: {error}") from None

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if self.target_psnr and self.bitrate_kbps:
            raise ValueError("target_psnr cannot be combined with bitrate_kbps")
        return self

    @model_validator(mode="after")
    def _regions_suit_roi(self) -> Self:
        if self.regions and self.roi in ("texture", "none"):
            raise ValueError(f"regions cannot be combined with roi={self.roi}")
        marked = bool(self.regions) or self.roi in ("marked", "plaque")
        if marked and not any(region.tier == "top" for region in self.regions):
            raise ValueError("marked tiers need regions, at least one of them in the top tier")
        return self


class TierQuality(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    tier: TierName
    share: float = Field(description="The tier's part of the picture, 0 to 1.")
    psnr_db: float = Field(description="Of luma, 0 to 255, over the loop; 100 if exact.")
    ssim: float = Field(description="Mean structural similarity of luma; above 40 frames, in every fifth.")


class VideoQuality(BaseModel):
    """Measured on the frames decoded from the written file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    codec: Literal["hevc", "h264"]
    roi: str = Field(description="How the tiers were found.")
    qp: int | None = Field(
        description="The top tier's QP in the attempt that passed; null at a target rate. "
        "With `target_psnr`, a part of the tier may be one step coarser."
    )
    attempts: int = Field(description="How often the whole loop was coded.")
    bitrate_kbps: float
    floor_db: float = Field(description="The floor that applied over the loop; 0 if none did.")
    target_db: float | None = Field(None, description="The `target_psnr` that was asked for, if any.")
    psnr_db: float = Field(description="The top tier over the loop.")
    worst_frame_psnr_db: float
    flow_psnr_db: float | None = Field(description="Colour flow in the top tier; null if there is none.")
    rgb_psnr_db: float | None = Field(
        None,
        description="The top tier in RGB, where halving the colour's resolution counts too; null if grey.",
    )
    text_psnr_db: float | None = Field(None, description="Lettering in the background; null if none.")
    despeckle: str | None = Field(None, description="The speckle filter that was applied, if any.")
    unfiltered_psnr_db: float | None = Field(
        None, description="After despeckling: the top tier against the source as it came."
    )
    tiers: tuple[TierQuality, ...] = Field(description="The tiers that the map uses, best first.")
    frame_psnr_db: tuple[float, ...] = Field(description="The top tier, frame by frame.")
