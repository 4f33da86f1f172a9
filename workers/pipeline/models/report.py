"""What became of one instance."""

from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar

from pydantic import BaseModel, ConfigDict, Field

from workers.pipeline.models.angio import Suppression
from workers.pipeline.models.ultrasound import VideoQuality

REPAIRS = "What is irregular in the file that came, and is repaired in any file that we write from it."

JPEG_MODEL = "jpeg-model"
"""The codec of an `archive` result that holds baseline JPEG."""
PACKED = "xz"
"""The codec of an `archive` result that holds the file that came in, compressed as bytes."""


class Outcome(StrEnum):
    COMPRESSED = "compressed"
    KEPT = "kept"
    FAILED = "failed"


class Fidelity(StrEnum):
    """From the least loss to the most."""

    LOSSLESS = "lossless"
    DIAGNOSTICALLY_LOSSLESS = "diagnostically-lossless"
    LOSSY = "lossy"

    def allows(self, other: "Fidelity") -> bool:
        order = list(Fidelity)
        return order.index(other) <= order.index(self)


class Quality(BaseModel):
    """What was measured on the written file."""

    model_config = ConfigDict(frozen=True)

    codec: str | None = Field(default=None, description="The codec that wrote the result.")
    verified_frames: int = Field(default=0, description="Frames decoded from the result and checked.")
    original_restorable: bool | None = Field(
        default=None,
        description="With `archive` or `store.compact`: whether the very bytes of the file that came in can "
        "be had from the result, as the job proved. True also of an instance that was kept.",
    )
    original_reason: str | None = Field(default=None, description="Why they cannot.")
    suppression: Suppression | None = None
    video: VideoQuality | None = None
    max_error: int | None = Field(
        default=None,
        description="`angio-bounded`: the largest error of any stored value that was not suppressed.",
    )


@dataclass(frozen=True)
class Fingerprint:
    """Digests by which an instance is known again in another transfer syntax, without its file."""

    AS_CODED: ClassVar[str] = "coded:"
    """What the digest of pixel data that was not decoded starts with."""

    pixels: str
    attributes: str

    def has_other_pixels(self, other: "Fingerprint") -> bool:
        """Return True only if that is certain: pixel data in another coding may hold the same frames."""
        is_decoded = not any(each.pixels.startswith(self.AS_CODED) for each in (self, other))
        return is_decoded and self.pixels != other.pixels


class Report(BaseModel):
    model_config = ConfigDict(frozen=True)

    profile: str
    outcome: Outcome
    fidelity: Fidelity | None = Field(default=None, description="Of the result, against the input.")
    transfer_syntax: str | None = Field(default=None, description="Of the result.")
    result_sop_instance_uid: str | None = Field(default=None, description="New if pixels were changed.")
    input_bytes: int
    output_bytes: int | None = None
    ratio: float | None = Field(default=None, description="Input bytes over output bytes.")
    seconds: float = 0
    reason: str | None = Field(default=None, description="Why it fell back, was kept or failed.")
    repairs: tuple[str, ...] = Field(default=(), description=REPAIRS)
    quality: Quality = Quality()
    source_sop_instance_uid: str | None = Field(default=None, exclude=True)
    references: tuple[str, ...] = Field(default=(), exclude=True)
    """The UIDs of the instances that it points at."""
    fingerprint: Fingerprint | None = Field(default=None, exclude=True)
    """Of the source, if the recipe asked for it."""
    fell_back: bool = Field(default=False, exclude=True)
    """The profile's own method did not give the result."""
    crashed: bool = Field(default=False, exclude=True)
    """The instance was kept because working on it crashed or hung."""


@dataclass(frozen=True)
class Restored:
    """What became of an instance that was written anew, or decompressed."""

    repairs: tuple[str, ...] = ()
    omitted: tuple[str, ...] = ()
    """What the source holds that may have a meaning, and the copy lacks. Such a copy cannot replace it."""


@dataclass(frozen=True)
class Version:
    """A file that pacspress wrote from an instance, and that holds nothing that the instance lacks."""

    syntax: str
    sop_instance_uid: str
    is_derived: bool
    """Its pixels were changed, and it has a UID of its own."""
    has_record: bool
    """It rebuilds the very file that it was compared with."""


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].rstrip('.')}."
