"""Which profile, options and destinations an instance gets."""

import ipaddress
import json
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from pydicom.uid import UID

from service.config.model import SENDER_KEYS, Config, Rule, attribute_tag
from workers.delivery import policy
from workers.delivery.retrieval import peers
from workers.delivery.settings import Destination
from workers.dicom.instance import Instance
from workers.jobs.queue.route import Route
from workers.pipeline import profiles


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
    """What an upload asks for. A named profile replaces the rule's; options go on top of either."""

    profile: str = profiles.AUTO
    options: Mapping[str, object] = field(default_factory=dict)
    canonical: str = ""


class OverrideForbiddenError(Exception):
    """The rule that takes the instance allows no other profile or options than its own."""


def override(config: Config, profile: str, options: Mapping[str, object]) -> Override:
    """Raises `OptionError`."""
    base, own = config.resolve(profile)
    parsed = profiles.recipe(base, {**own, **options}).options.model_dump(mode="json", include=set(options))
    plain = profile == profiles.AUTO and not parsed
    return Override(profile, parsed, "" if plain else json.dumps([profile, parsed], sort_keys=True))


def permitted(config: Config, instance: Instance, sender: Sender, wanted: Override) -> Override | None:
    """None if it only repeats what a rule insists on. Raises `OverrideForbiddenError`."""
    label, rule = first_match(config, instance, sender) or (None, Rule())
    if rule.allow_override:
        return wanted
    ruled = route(config, instance, sender)
    in_force = profiles.recipe(ruled.base_profile, ruled.options).options.model_dump(mode="json")
    if wanted.profile in (profiles.AUTO, ruled.profile) and wanted.options.items() <= in_force.items():
        return None
    raise OverrideForbiddenError(f'no other profile or options are allowed by the rule "{label}"')


def route(config: Config, instance: Instance, sender: Sender, wanted: Override | None = None) -> Route:
    """Raises `OptionError` if the wanted options do not go with the rule's."""
    wanted = wanted or Override()
    label, rule = first_match(config, instance, sender) or (None, Rule())
    by_rule = wanted.profile == profiles.AUTO
    name = rule.profile if by_rule else wanted.profile
    base, options = config.resolve(name)
    if base == profiles.AUTO:
        base = profiles.built_in_choice(instance.text("Modality"), instance.frame_count)
    options = {**options, **(rule.options if by_rule else {}), **wanted.options}
    if wanted.options:
        profiles.recipe(base, options)
    destinations = list(
        dict.fromkeys(
            default_destinations(config, sender.peer) if rule.destinations is None else rule.destinations
        )
    )
    options |= coding_options(base, options, [config.destinations[each] for each in destinations])
    shown = base if name == profiles.AUTO else name
    return Route(shown, base, options, tuple(destinations), label, wanted.canonical)


def default_destinations(config: Config, peer: str = "") -> list[str]:
    """All, but for the peer that an instance is pulled from."""
    return peers.onward(peer, config.peers[peer], config.destinations) if peer else list(config.destinations)


def coding_options(
    base: str, options: Mapping[str, object], destinations: Sequence[Destination]
) -> dict[str, object]:
    """`codecs` narrowed to the destinations' `syntaxes`, so that the worker codes into what will be sent.

    It is those that all of them take, or failing that, those that any does.
    """
    if all(destination.syntaxes is None for destination in destinations):
        return {}
    given = profiles.recipe(base, options).options
    wanted: list[str] = list(given.codecs)
    if "codecs" not in given.model_fields_set:
        if base == profiles.ARCHIVE:  # a list of codecs would turn its own models off
            return {}
        listed = {name for destination in destinations for name in destination.syntaxes or ()}
        wanted += [codec for each in policy.FAMILIES if each.name in listed for codec in each.codecs[:1]]
    taken = [policy.codecs_of(destination) for destination in destinations]
    for agree in (all, any):
        if codecs := [codec for codec in dict.fromkeys(wanted) if agree(codec in each for each in taken)]:
            return {"codecs": codecs}
    return {}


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
