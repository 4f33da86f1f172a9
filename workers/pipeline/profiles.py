"""The built-in profiles, and the rules by which `auto` picks one."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from workers.pipeline.models.options import OptionError, Options, parse_options

AUTO = "auto"
LOSSLESS = "lossless"
ARCHIVE = "archive"


@dataclass(frozen=True)
class Profile:
    summary: str
    method: str
    """`module:function`, imported on first use, since most processes need few of them."""
    defaults: Mapping[str, object] = field(default_factory=dict)


PROFILES: dict[str, Profile] = {
    LOSSLESS: Profile("The smallest of the allowed codecs; same UID", "workers.pipeline.lossless:compress"),
    "lossless-fast": Profile(
        "HTJ2K, for speed; same UID", "workers.pipeline.lossless:compress", {"codecs": ("htj2k",)}
    ),
    "angio": Profile(
        "Background suppressed, field untouched, then lossless", "workers.pipeline.angio.method:compress"
    ),
    "angio-progressive": Profile(
        "The same in layered JPEG 2000", "workers.pipeline.angio.method:compress_progressive"
    ),
    "angio-bounded": Profile(
        "Background suppressed, field in near-lossless JPEG-LS", "workers.pipeline.angio.bounded:compress"
    ),
    ARCHIVE: Profile(
        "Smallest exact coding, of any instance; private syntax", "workers.pipeline.archive.method:compress"
    ),
    "ultrasound": Profile("HEVC with quality tiers by region", "workers.pipeline.ultrasound.method:compress"),
    "ultrasound-h264": Profile(
        "The same in H.264, which browsers play", "workers.pipeline.ultrasound.method:compress_h264"
    ),
    "ultrasound-stream": Profile(
        "H.264 for lossy links", "workers.pipeline.ultrasound.method:compress_stream"
    ),
}


@dataclass(frozen=True)
class Recipe:
    """What to do with an instance."""

    profile: str = LOSSLESS
    """A built-in profile, or `auto`."""
    options: Options = field(default_factory=Options)
    name: str | None = None
    """What the report calls it, if the site has its own name for this profile."""
    created_at: float | None = None
    """The time that a derived instance bears: its job's, so that a retry writes the same bytes."""
    restorable: bool = False
    """Any profile's lossless result is to hold the record of its original, as those of `archive` do."""
    fingerprinted: bool = False
    """The report is to have the source's fingerprint."""
    is_new: bool = False
    """The file has not passed the service's intake, and is held to the same limits."""


def recipe(profile: str, options: Mapping[str, object], name: str | None = None) -> Recipe:
    if profile != AUTO and profile not in PROFILES:
        raise OptionError(f"unknown profile {profile!r}; there are {', '.join([AUTO, *PROFILES])}")
    defaults = PROFILES[profile].defaults if profile in PROFILES else {}
    return Recipe(profile, parse_options({**defaults, **options}), name)


def built_in_choice(modality: str, frames: int) -> str:
    if modality in ("XA", "RF"):
        return "angio"
    return "ultrasound" if modality == "US" and frames > 1 else LOSSLESS
