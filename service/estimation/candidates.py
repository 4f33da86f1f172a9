"""The profiles that an estimate compares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from service.config.model import Config
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity
from workers.pipeline.profiles import ARCHIVE, LOSSLESS, Recipe

GATEWAY = "gateway"
"""`lossless`, within the syntaxes that `init gateway` allows."""
_GATEWAY_OPTIONS = {"codecs": ("jpegls", "jpeg")}
DEFAULTS = (GATEWAY, LOSSLESS, ARCHIVE, "angio", "ultrasound")
_FAMILIES = ("angio", "ultrasound")


@dataclass(frozen=True)
class Candidate:
    name: str
    profile: str
    options: Mapping[str, object]

    @property
    def fidelity(self) -> Fidelity:
        """The most loss that it may bring, whether or not the sample shows it."""
        if self.profile.startswith(("ultrasound", profiles.AUTO)):
            return Fidelity.LOSSY
        return Fidelity.DIAGNOSTICALLY_LOSSLESS if self.profile.startswith("angio") else Fidelity.LOSSLESS

    def applies_to(self, modality: str, frames: int) -> bool:
        """A profile for angiograms or for ultrasound loops is given those alone, as a site's rule would."""
        family = next((each for each in _FAMILIES if self.profile.startswith(each)), None)
        return family in (None, profiles.built_in_choice(modality, frames))

    def recipe(self, modality: str, frames: int) -> Recipe:
        return profiles.recipe(self.profile if self.applies_to(modality, frames) else LOSSLESS, self.options)


def named(config: Config, names: Sequence[str], options: Mapping[str, object]) -> list[Candidate]:
    """Raises `OptionError`."""
    found = []
    for name in dict.fromkeys(names or DEFAULTS):
        is_gateway = name == GATEWAY and name not in config.profiles
        base, own = (LOSSLESS, _GATEWAY_OPTIONS) if is_gateway else config.resolve(name)
        found.append(Candidate(name, base, {**own, **options}))
        profiles.recipe(base, found[-1].options)
    return found
