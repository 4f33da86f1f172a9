"""The form for a profile's options, made from the options' own schema."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from workers.pipeline.models.angio import AngioOptions
from workers.pipeline.models.options import Options
from workers.pipeline.models.ultrasound import UltrasoundOptions

_PROMINENT = (
    *("codec", "suppress", "max_error", "transform"),
    *("qp", "target_psnr", "delta_qp", "roi", "despeckle", "min_psnr"),
)
_DRAWN = "regions"
_ARCHIVE_ONLY = ("transform", "group_frames", "min_gain")


@dataclass(frozen=True)
class OptionField:
    name: str
    description: str
    families: str
    """How the names of the built-in profiles that read it begin, with spaces between; empty for all."""
    prominent: bool
    choices: list[str]
    numeric: bool
    default: str


@cache
def option_fields() -> list[OptionField]:
    schema = Options.model_json_schema()
    return [_field(name, entry, schema) for name, entry in schema["properties"].items() if name != _DRAWN]


def as_text(value: object) -> str:
    """As a query string would have it."""
    if isinstance(value, list | tuple):
        return ",".join(map(as_text, value))
    if isinstance(value, float):
        return f"{value:g}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _field(name: str, entry: dict[str, Any], schema: dict[str, Any]) -> OptionField:
    kind = next(each for each in entry.get("anyOf", [entry]) if each.get("type") != "null")
    kind = schema["$defs"][kind["$ref"].rpartition("/")[2]] if "$ref" in kind else kind
    return OptionField(
        name=name,
        description=entry["description"],
        families=_families(name),
        prominent=name in _PROMINENT,
        choices=["true", "false"] if kind.get("type") == "boolean" else kind.get("enum", []),
        numeric=kind.get("type") in ("integer", "number"),
        default=as_text(entry.get("default")),
    )


def _families(name: str) -> str:
    if name in UltrasoundOptions.model_fields:
        return "ultrasound archive" if name == "preset" else "ultrasound"
    if name == "max_error":
        return "angio"
    if name in AngioOptions.model_fields:
        return "archive" if name in _ARCHIVE_ONLY else "angio archive"
    return ""
