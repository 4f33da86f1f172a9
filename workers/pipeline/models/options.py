"""The options that profiles take: the same names on the command line, in queries and in the configuration."""

import json
from collections.abc import Mapping
from typing import Literal

from pydantic import ConfigDict, Field, ValidationError, field_validator

from workers.pipeline.models.angio import AngioOptions
from workers.pipeline.models.ultrasound import UltrasoundOptions

StillCodec = Literal["jpegls", "jpeg2000", "htj2k", "htj2k-rpcl", "jpegxl", "rle", "jpeg"]
Codec = Literal[StillCodec, "hevc", "h264"]


class OptionError(ValueError):
    """A profile or an option is unknown, or a value does not fit."""


class Options(AngioOptions, UltrasoundOptions):
    """A profile reads the options that concern it, so one set can serve a mixed batch."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    codec: Literal["auto", Codec] = Field(
        default="auto",
        description="`auto` picks the smallest of `codecs`. A named one is used even if the file grows.",
    )
    codecs: tuple[Codec, ...] = Field(
        default=("jpegls", "jpeg2000", "rle", "jpeg"),
        min_length=1,
        description="What `auto` may pick, as a list or with commas between. Baseline JPEG gets better "
        "Huffman tables with `jpeg`, and is repacked with `jpegxl`.",
    )
    stall_seconds: float = Field(
        default=300,
        ge=1,
        le=86_400,
        description="How long a codec may work without finishing a frame before it counts as hung.",
    )

    @field_validator("codecs", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        return json.loads(value) if value.startswith('["') else [name.strip() for name in value.split(",")]


def parse_options(values: Mapping[str, object]) -> Options:
    try:
        return Options.model_validate(values)
    except ValidationError as error:
        raise OptionError(explain(error, "option")) from None
    except RecursionError:
        raise OptionError("an option's list is nested too deeply") from None


def explain(error: ValidationError, noun: str) -> str:
    """Each mistake with its key. Values are left out, as they may be secrets."""
    lines = []
    for mistake in error.errors():
        key = ".".join(map(str, mistake["loc"]))
        message = mistake["msg"].removeprefix("Value error, ")
        if mistake["type"] == "extra_forbidden":
            lines.append(f"unknown {noun} {key}")
        else:
            lines.append(f"{noun} {key}: {message}" if key else message)
    return "; ".join(lines)
