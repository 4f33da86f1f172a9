"""Which profile, options and destinations an instance gets."""

import ipaddress
import json
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from pydicom.uid import UID

from service.config import results
from service.config.model import SENDER_KEYS, Config, Rule, attribute_tag
from workers.dicom.instance import Instance
from workers.forwarding import policy
from workers.intake.arrivals import Route
from workers.jobs.records import Job
from workers.net import peers
from workers.pipeline import profiles
from workers.settings.remote import USUAL_SYNTAXES, Destination, SyntaxName


@dataclass(frozen=True)
class Sender:
    sender: str = ""
    """The calling AE title, over HTTP the token's name, or for a pull the peer's."""
    calling_ae: str = ""
    called_ae: str = ""
    address: str = ""
    peer: str = ""
    """The one that it is pulled from."""


@dataclass(frozen=True)
class Override:
    """What an upload asks for. A named profile replaces the rule's; options go on top of either.

    `auto` is the rule's profile, and where no rule names one, the profile that suits the modality.
    """

    profile: str | None = None
    options: Mapping[str, object] = field(default_factory=dict)


class OverrideForbiddenError(Exception):
    """An upload asks for a profile or options that the site does not allow it."""


def override(config: Config, profile: str | None, options: Mapping[str, object]) -> Override:
    """Check and parse what an upload asks for. Raises `OptionError`."""
    base, own = config.resolve(profiles.AUTO if profile is None else profile)
    parsed = profiles.recipe(base, {**own, **options}).options.model_dump(mode="json", include=set(options))
    return Override(profile, parsed)


def permitted_route(config: Config, instance: Instance, sender: Sender, wanted: Override) -> Route:
    """Route an upload that is to be forwarded. Raises `OverrideForbiddenError` and `OptionError`.

    An upload that only repeats what it would get anyway is never refused.
    """
    label, rule = first_match(config, instance, sender) or (None, Rule())
    asked = route(config, instance, sender, wanted)
    if rule.allow_override or not asked.request:
        return asked
    recipe = profiles.recipe(asked.base_profile, asked.options)
    changed = [
        to for to in asked.destinations if results.may_get_changed_pixels(config.destinations[to], recipe)
    ]
    if rule.allow_override is None and not changed:
        return asked
    ruled = route(config, instance, sender)
    in_force = profiles.recipe(ruled.base_profile, ruled.options).options.model_dump(mode="json")
    if asked.profile == ruled.profile and wanted.options.items() <= in_force.items():
        return ruled
    # STOW-RS has room for the first 64 characters only.
    needs = "this profile or these options need allow_override = true"
    if rule.allow_override is False:
        raise OverrideForbiddenError(f'{needs}, and the rule "{label}" has false')
    where = f'the rule "{label}"' if label else "a rule that matches the instance"
    raise OverrideForbiddenError(
        f"{needs} in {where}, since {' and '.join(changed)} would get changed pixels from them"
    )


def route(config: Config, instance: Instance, sender: Sender, wanted: Override | None = None) -> Route:
    """Route an instance, granting whatever is wanted. Raises `OptionError`."""
    wanted = wanted or Override()
    label, rule = first_match(config, instance, sender) or (None, Rule())
    names = default_destinations(config, sender.peer) if rule.destinations is None else rule.destinations
    destinations = {name: config.destinations[name] for name in names}
    suited = profiles.built_in_choice(instance.text("Modality"), instance.frame_count)
    by_rule = wanted.profile in (None, profiles.AUTO)
    given = {**(rule.options if by_rule else {}), **wanted.options}
    usual = rule.profile or _default_profile(suited, rule, destinations.values())
    name = (rule.profile if by_rule else None) or wanted.profile or usual
    base, options = config.resolve(name)
    base = suited if base == profiles.AUTO else base
    options = options | given
    options |= coding_options(base, options, list(destinations.values()))
    shown = base if name == profiles.AUTO else name
    is_usual = by_rule and usual in (name, shown)
    return Route(shown, base, options, tuple(destinations), label, _request(wanted, is_usual=is_usual))


def _default_profile(suited: str, rule: Rule, destinations: Iterable[Destination]) -> str:
    """Return `lossless`, unless a destination allows the changes of the profile that suits the modality."""
    recipe = profiles.recipe(suited, rule.options)
    is_wanted = any(results.allows_changes(destination, recipe) for destination in destinations)
    return suited if is_wanted else profiles.LOSSLESS


def _request(wanted: Override, *, is_usual: bool) -> str:
    """Return the text by which a repeated upload is known. Jobs store it, so its forms must not change.

    `is_usual` says that the upload gets the profile that it would without naming any.
    """
    if is_usual:
        return json.dumps([profiles.AUTO, wanted.options], sort_keys=True) if wanted.options else ""
    marks = ["named"] if wanted.profile == profiles.AUTO else []
    return json.dumps([wanted.profile, wanted.options, *marks], sort_keys=True)


def default_destinations(config: Config, peer: str = "") -> list[str]:
    """All, but for the peer that an instance is pulled from."""
    return peers.onward(peer, config.peers[peer], config.destinations) if peer else list(config.destinations)


def coding_options(
    base: str, options: Mapping[str, object], destinations: Sequence[Destination]
) -> dict[str, object]:
    """Narrow `codecs` to the destinations' `syntaxes`, so that the worker codes into what will be sent.

    A destination that lists none leaves named `codecs` alone. Raises `OptionError`.
    """
    recipe = profiles.recipe(base, options)
    if base == profiles.ARCHIVE:  # a list of codecs would turn its own models off
        return {}
    wanted: list[str] = list(recipe.options.codecs)
    if "codecs" in recipe.options.model_fields_set:
        destinations = [each for each in destinations if each.syntaxes is not None]
    else:
        wanted += [codec for family in policy.FAMILIES for codec in family.codecs[:1]]
    stills = [codec for codec in wanted if codec not in results.VIDEO]
    codecs = _agreed(stills, [USUAL_SYNTAXES if to.syntaxes is None else to.syntaxes for to in destinations])
    if results.is_video(recipe):
        takers = [each.allowed_syntaxes for each in destinations if results.allows_changes(each, recipe)]
        codecs += _agreed([codec for codec in wanted if codec in results.VIDEO], takers)
    return {"codecs": codecs} if codecs else {}


def _agreed(codecs: Sequence[str], listings: Sequence[Collection[SyntaxName]]) -> list[str]:
    """Return the codecs whose syntaxes are in all of the listings, or failing that, in any."""
    taken = [
        {codec for family in policy.FAMILIES if family.name in listing for codec in family.codecs}
        for listing in listings
    ]
    in_any = [codec for codec in dict.fromkeys(codecs) if any(codec in each for each in taken)]
    return [codec for codec in in_any if all(codec in each for each in taken)] or in_any


def route_for_unknown_sender(config: Config, instance: Instance) -> Route:
    """If the sender would decide the rule: `lossless`, to the destinations that all possible rules share."""
    shared, depends_on_sender = list(config.destinations), False
    for _, rule in ordered_rules(config):
        known = {key: patterns for key, patterns in rule.match.items() if key not in SENDER_KEYS}
        if _matches(rule.model_copy(update={"match": known}), instance, Sender()):
            shared = [name for name in shared if rule.destinations is None or name in rule.destinations]
            if known == rule.match:
                break
            depends_on_sender = True
    if depends_on_sender:
        return Route("lossless", "lossless", destinations=tuple(shared))
    return route(config, instance, Sender())


def is_by_rule(config: Config, destination: str, job: Job, instance: Instance) -> bool:
    """Return whether the rules would send a stored instance to the destination, coded as its job codes it."""
    ruled = route_for_unknown_sender(config, instance)
    ours, theirs = (
        (each.profile, each.base_profile, {**each.options, "codecs": None}) for each in (job, ruled)
    )
    return destination in ruled.destinations and ours == theirs


def ordered_rules(config: Config) -> list[tuple[str, Rule]]:
    """As they are tried, each with its name or else its place in the file."""
    labelled = [(rule.name or f"rule {index + 1}", rule) for index, rule in enumerate(config.rules)]
    return sorted(labelled, key=lambda pair: -pair[1].priority)


def first_match(config: Config, instance: Instance, sender: Sender) -> tuple[str, Rule] | None:
    return next((pair for pair in ordered_rules(config) if _matches(pair[1], instance, sender)), None)


def _matches(rule: Rule, instance: Instance, sender: Sender) -> bool:
    return all(
        any(fits(value, pattern) for value in _values(key, instance, sender) for pattern in patterns)
        for key, patterns in rule.match.items()
    )


def fits(value: str, pattern: str) -> bool:
    """`*` and `?` are wildcards, as in DICOM queries; case is ignored; `10.1.0.0/16` matches addresses."""
    if fnmatchcase(_plain(value), _plain(pattern).replace("[", "[[]")):
        return True
    try:
        return "/" in pattern and ipaddress.ip_address(value) in ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        return False


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().casefold())


def _values(key: str, instance: Instance, sender: Sender) -> list[str]:
    """The whole text, each of several values, and a UID's keyword."""
    if key in SENDER_KEYS:
        return [getattr(sender, key)]
    tag = attribute_tag(key)
    text = instance.syntax if tag is None else instance.text(tag)
    if not text and tag is not None and isinstance(raw := instance.value(tag), bytes):
        text = raw[:1024].decode("latin-1").strip("\0 ")  # a private attribute of unknown VR
    keyword = UID(text).keyword if text.startswith("1.2.840.10008.") else ""
    return [text, *text.split("\\"), *filter(None, [keyword])]
