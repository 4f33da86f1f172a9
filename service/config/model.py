"""The settings. `loading` reads them from the file, the environment and the command line."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from service.config import results
from service.config.endpoints import Dicom, Http
from workers.pipeline import profiles
from workers.pipeline.models.options import OptionError
from workers.pipeline.profiles import Recipe
from workers.settings.remote import Section
from workers.settings.store import Name, StoreSettings

SENDER_KEYS = ("calling_ae", "called_ae", "sender", "address", "peer")
_TAG = re.compile(r"\(?([0-9A-Fa-f]{4}),?([0-9A-Fa-f]{4})\)?")


def _as_patterns(value: object) -> object:
    listed = value if isinstance(value, list | tuple) else [value]
    return [str(each) if type(each) in (int, float) else each for each in listed]


Patterns = Annotated[tuple[str, ...], BeforeValidator(_as_patterns), Field(min_length=1)]


class Profile(Section):
    base: str = Field(description="A built-in profile, or `auto`.")
    options: dict[str, Any] = Field(default={}, description="Its options.")

    @model_validator(mode="after")
    def _usable(self) -> Self:
        profiles.recipe(self.base, self.options)
        return self


class Rule(Section):
    name: str | None = Field(default=None, max_length=100, description="Shown on the jobs that it takes.")
    priority: int = Field(
        default=0, description="Higher ones are tried first; equal ones in the file's order."
    )
    match: dict[str, Patterns] = Field(default={}, description="All of these must hold. Empty: matches all.")
    profile: str | None = Field(
        default=None,
        description="A built-in profile, `auto`, or one of `[profiles]`. Unset: as where no rule matches.",
    )
    options: dict[str, Any] = Field(default={}, description="Options on top of the profile's.")
    destinations: tuple[str, ...] | None = Field(default=None, description="Unset: all. `[]`: none.")
    allow_override: bool | None = Field(
        default=None,
        description="Whether an upload may ask for another profile or options. Unset: only where no "
        "destination would get changed pixels from them.",
    )

    @field_validator("match")
    @classmethod
    def _known_keys(cls, match: Mapping[str, tuple[str, ...]]) -> Mapping[str, tuple[str, ...]]:
        for key in match:
            if key not in (*SENDER_KEYS, "transfer_syntax") and attribute_tag(key) is None:
                others = ", ".join([*SENDER_KEYS, "modality", "sop_class", "transfer_syntax"])
                raise ValueError(f"unknown key {key}: it is no DICOM keyword or tag, nor one of {others}")
        return match


@cache
def attribute_tag(key: str) -> int | None:
    """For `StationName`, `station_name`, `00081010` or `(0008,1010)`."""
    from pydicom.datadict import keyword_dict

    if found := _TAG.fullmatch(key):
        return int(found[1] + found[2], 16)
    keyword = "SOPClassUID" if key == "sop_class" else key
    if keyword and keyword in keyword_dict:
        return keyword_dict[keyword]
    plain = key.replace("_", "").lower()
    return next((tag for name, tag in keyword_dict.items() if name and name.lower() == plain), None)


class Config(StoreSettings):
    log_format: Literal["auto", "json", "text"] = Field(
        default="auto", description="`auto` is text on a terminal, and otherwise JSON, one record a line."
    )
    log_level: Literal["info", "warning", "error"] = Field(
        default="info", description="The least that is logged."
    )
    http: Http = Http()
    dicom: Dicom = Dicom()
    profiles: dict[Name, Profile] = Field(default={})
    rules: tuple[Rule, ...] = ()

    @model_validator(mode="after")
    def _references_hold(self) -> Self:
        for name in self.profiles:
            if name == profiles.AUTO or name in profiles.PROFILES:
                raise ValueError(f"setting profiles.{name}: that is a built-in profile's name")
        for index, rule in enumerate(self.rules):
            where = f"setting rules[{index + 1}]"
            for name in rule.destinations or ():
                if name not in self.destinations:
                    raise ValueError(f"{where}.destinations: there is no [destinations.{name}]")
            try:
                self.recipe_of(rule)
            except OptionError as error:
                raise ValueError(f"{where}: {error}") from None
        return self

    @model_validator(mode="after")
    def _tell_destinations_their_rules(self) -> Self:
        for name, destination in self.destinations.items():
            recipes = [self.recipe_of(rule) for rule in self.rules if name in self.destinations_of(rule)]
            named = [syntax for recipe in recipes for syntax in results.named_syntaxes(recipe)]
            self.destinations[name] = destination.with_rules_syntaxes(set(named) - {*results.VIDEO})
        return self

    def destinations_of(self, rule: Rule) -> tuple[str, ...]:
        return tuple(self.destinations) if rule.destinations is None else rule.destinations

    def recipe_of(self, rule: Rule) -> Recipe:
        """Return the rule's profile and options, with `auto` where it names none. Raises `OptionError`."""
        base, options = self.resolve(profiles.AUTO if rule.profile is None else rule.profile)
        return profiles.recipe(base, options | rule.options)

    @property
    def profile_names(self) -> list[str]:
        return [profiles.AUTO, *profiles.PROFILES, *self.profiles]

    def resolve(self, name: str) -> tuple[str, dict[str, Any]]:
        """A profile's built-in base and its own options. Raises `OptionError`."""
        if name not in self.profile_names:
            raise OptionError(f"unknown profile {name!r}; there are {', '.join(self.profile_names)}")
        own = self.profiles.get(name)
        return (own.base, own.options) if own else (name, {})
