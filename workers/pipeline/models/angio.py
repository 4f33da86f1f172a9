"""What the angiography and archive profiles take as options, and what they report."""

from enum import StrEnum

from pydantic import BaseModel, ConfigDict, Field


class Segmentation(StrEnum):
    SAFE = "safe"
    PAPER = "paper"


class Transform(StrEnum):
    AUTO = "auto"
    NONE = "none"
    RKLT = "rklt"
    HAAR = "haar"
    WAVELET = "wavelet"
    DPCM = "dpcm"
    PREDICT = "predict"
    MOTION = "motion"


class AngioOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    suppress: bool | None = Field(
        default=None,
        description="Flatten the background outside the X-ray field. Unset, it is on for the `angio` "
        "profiles and off for `archive`.",
    )
    segmentation: Segmentation = Field(
        default=Segmentation.SAFE,
        description="`safe` suppresses only what is shown to hold nothing. `paper` is the published ray "
        "casting with no safeguard, a baseline that can cut anatomy, and so counts as `lossy`.",
    )
    min_saving: float = Field(
        default=0.02,
        ge=0,
        lt=1,
        description="The share of the coded size that suppression must save to be worth a new UID.",
    )
    max_error: int | None = Field(
        default=None,
        ge=0,
        le=255,
        description="`angio-bounded`: the most by which a stored value of the field may change. Unset, it is "
        "the largest that adds at most 5% to the run's noise. Runs with a mask sequence get half.",
    )
    w1: int = Field(
        default=10,
        ge=2,
        le=256,
        description="`paper` segmentation: the window in which a change of intensity is measured, "
        "in pixels of a 1024 × 1024 image.",
    )
    w2: int = Field(
        default=50,
        ge=1,
        le=1024,
        description="`paper` segmentation: the window in which the opposite ray's edge is sought, "
        "in pixels of a 1024 × 1024 image.",
    )
    t: float = Field(
        default=0.7,
        gt=0,
        lt=1,
        description="`paper` segmentation: the share of a ray pair's largest change that counts as an edge.",
    )
    alpha: float = Field(
        default=-0.01,
        ge=-1,
        le=0,
        description="`paper` segmentation: the alpha shape's parameter, per pixel of a 1024 × 1024 image. "
        "0 gives the convex hull.",
    )
    ray_step_degrees: float = Field(
        default=2, ge=0.1, le=45, description="`paper` segmentation: the angle between rays."
    )
    transform: Transform = Field(
        default=Transform.AUTO,
        description="`archive`: a reversible transform across frames and a picture codec, in place of the "
        "pixel model. `wavelet` is the 5/3 wavelet, "
        "`predict` a least-squares prediction, and `motion` the inter prediction of `hevc` or `h264`.",
    )
    group_frames: int = Field(
        default=32,
        ge=1,
        le=256,
        description="`archive`: the most frames coded together. Large frames are coded in smaller groups.",
    )
    min_gain: float = Field(
        default=0,
        ge=0,
        le=1,
        description="`archive`: the share that the private syntax must save over `lossless` to be used.",
    )


class Suppression(BaseModel):
    """What became of the background. When it was left alone, `share` and `saving` are 0."""

    model_config = ConfigDict(frozen=True)

    applied: bool = Field(description="Whether any pixel was changed.")
    segmentation: Segmentation
    share: float = Field(description="The share of each frame's pixels that was suppressed, 0 to 1.")
    saving: float = Field(
        description="The share of the coded size that suppression saved, 0 to 1, measured on a sample."
    )
    reason: str = Field(description="Why the background was suppressed, or why it was not.")
