"""Settings under which work is spent on results that nobody takes, or the data folder only grows."""

from collections.abc import Iterator
from dataclasses import dataclass

from service.config import routing
from service.config.model import Config, Rule
from workers.delivery import policy
from workers.delivery.settings import Destination
from workers.pipeline import profiles
from workers.pipeline.models.options import Options
from workers.pipeline.models.report import Fidelity

_BUILT_IN = {"angio": ("XA", "RF"), "ultrasound": ("US",), profiles.LOSSLESS: ()}
"""What `auto` picks, with the modalities for which it does."""


@dataclass(frozen=True)
class _Route:
    """What one rule has made of some instances, and where it sends them."""

    rule: str
    profile: str
    options: Options
    destinations: dict[str, Destination]

    @property
    def fidelity(self) -> Fidelity:
        if self.profile.startswith("ultrasound"):
            return Fidelity.LOSSY
        if self.profile == "angio-bounded" and self.options.max_error != 0:
            return Fidelity.LOSSY
        if self.profile.startswith("angio") or (self.profile == "archive" and self.options.suppress):
            return (
                Fidelity.LOSSY if self.options.segmentation == "paper" else Fidelity.DIAGNOSTICALLY_LOSSLESS
            )
        return Fidelity.LOSSLESS

    @property
    def families(self) -> list[policy.Family]:
        """Those that its results may be in."""
        named, allowed = self.options.codec, self.options.codecs
        codecs: list[str]
        if self.profile.startswith("ultrasound"):
            is_h264 = self.profile != "ultrasound" or ("h264" in allowed and "hevc" not in allowed)
            codecs = [named if named in ("hevc", "h264") else "h264" if is_h264 else "hevc"]
        elif self.profile == "angio-progressive":
            codecs = ["jpeg2000"]
        elif self.profile == "angio-bounded":
            codecs = ["jpegls"]
        elif self.profile == "archive":
            return [each for each in policy.FAMILIES if each.name == "archive"]
        else:
            codecs = [
                each for each in (allowed if named == "auto" else [named]) if each not in ("hevc", "h264")
            ]
        return [each for each in policy.FAMILIES if set(codecs) & set(each.codecs)]


def results_that_nobody_takes(config: Config) -> Iterator[str]:
    for route in _routes(config):
        willing = [each for each in route.destinations.values() if each.fidelity.allows(route.fidelity)]
        makes = f"{route.rule} makes {route.fidelity} results with the profile {route.profile}"
        if route.destinations and not willing:
            yield f'{makes}, and no destination takes them. Raise its fidelity, or use profile = "lossless".'
        elif willing and not any(policy.takes(each, family) for each in willing for family in route.families):
            names = " or ".join(family.name for family in route.families) or "its codecs"
            yield f"{makes}, and no destination takes them. Add {names} to its syntaxes, or change the rule."


def folder_that_only_grows(config: Config) -> Iterator[str]:
    """A site with no destination keeps its images on purpose."""
    rules, grows = config.retention, "so the data folder will only grow"
    if not config.destinations:
        if (rules.originals_days, rules.results_days) != (None, None):
            yield f"Retention deletes only what a destination has taken, and there is none, {grows}."
        return
    if rules.results_days is None:
        kept = "nothing is ever deleted" if rules.originals_days is None else "results are never deleted"
        yield f"Without retention.results_days {kept}, {grows}."
        return
    found = []
    for route in _routes(config):
        if not route.destinations:
            found.append(f"{route.rule} sends instances nowhere and retention keeps those, {grows}.")
        elif not rules.after_loss and all(
            _gets_only_changed(each, route) for each in route.destinations.values()
        ):
            found.append(
                f"No destination gets the originals of what the profile {route.profile} changes, and without "
                f"retention.after_loss they stay here, {grows}."
            )
    yield from dict.fromkeys(found)


def originals_that_compaction_leaves(config: Config) -> Iterator[str]:
    if config.store.recode and not config.store.compact:
        yield "store.recode does nothing without store.compact."
    for route in _routes(config) if config.store.compact else ():
        if route.fidelity is not Fidelity.LOSSLESS:
            yield (
                f"{route.rule} makes {route.fidelity} results with the profile {route.profile}, and "
                'compaction keeps their originals beside them. For one copy, use profile = "archive".'
            )


def _gets_only_changed(destination: Destination, route: _Route) -> bool:
    is_changed = route.fidelity is not Fidelity.LOSSLESS and destination.fidelity.allows(route.fidelity)
    is_taken = any(policy.takes(destination, family) for family in route.families)
    return is_changed and is_taken and not destination.send_original


def _routes(config: Config) -> Iterator[_Route]:
    """A profile of `auto` is passed over where earlier rules have taken its modalities."""
    earlier: list[Rule] = []
    rules = [(f'Rule "{label}"', rule) for label, rule in routing.ordered_rules(config)]
    for label, rule in [*rules, ("The built-in rule", Rule())]:
        base, own = config.resolve(rule.profile)
        names = config.destinations if rule.destinations is None else rule.destinations
        destinations = {name: config.destinations[name] for name in names}
        for profile in (
            [each for each in _BUILT_IN if _reaches(each, rule, earlier)] if base == profiles.AUTO else [base]
        ):
            options = own | rule.options
            options |= routing.coding_options(profile, options, list(destinations.values()))
            yield _Route(label, profile, profiles.recipe(profile, options).options, destinations)
        if not rule.match:
            return
        earlier.append(rule)


def _reaches(profile: str, rule: Rule, earlier: list[Rule]) -> bool:
    def fits(each: Rule, modality: str) -> bool:
        patterns = [patterns for key, patterns in each.match.items() if key.lower() == "modality"]
        return all(any(routing.fits(modality, pattern) for pattern in some) for some in patterns)

    by_modality = [each for each in earlier if [key.lower() for key in each.match] == ["modality"]]
    return profile == profiles.LOSSLESS or any(
        fits(rule, modality) and not any(fits(each, modality) for each in by_modality)
        for modality in _BUILT_IN[profile]
    )
