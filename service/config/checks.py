"""Settings that are well formed, and yet harmful or unlikely to do what was meant.

`refusal` stops the service. Each function in `CHECKS` only warns.
"""

import os
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

from service.config import match_values, results, routing
from service.config.endpoints import Dicom, Http
from service.config.model import Config
from workers import logs
from workers.pipeline import profiles
from workers.settings.remote import Destination
from workers.storage.base import own_folders

_WINDOWS_PATH = re.compile(r"(^|/)[A-Za-z]:|\\")
_DEFAULT_PORTS = {"http": 80, "https": 443}


def results_that_nobody_takes(config: Config) -> Iterator[str]:
    """Only a rule that names a profile or codec is looked at, since the default suits its destinations."""
    for label, rule in routing.ordered_rules(config):
        recipe = config.recipe_of(rule)
        takers = [config.destinations[name] for name in config.destinations_of(rule)]
        makes = f'Rule "{label}" makes results with the profile {recipe.profile}'
        if takers and results.changes(recipe):
            takers = [each for each in takers if results.allows_changes(each, recipe)]
            if not takers:
                yield f"{makes}, and no destination's fidelity allows them. Raise it, or change the rule."
        named = results.named_syntaxes(recipe)
        is_taken = any(name in each.allowed_syntaxes for each in takers for name in named)
        is_for_our_disk = recipe.profile == profiles.ARCHIVE and config.store.compact
        if named and takers and not (is_taken or is_for_our_disk):
            yield f"{makes}, and no destination takes them. Add {' or '.join(named)} to its syntaxes."


def folder_that_only_grows(config: Config) -> Iterator[str]:
    """A site with no destination keeps its images on purpose, and so does one that compacts them."""
    rules, grows = config.retention, "so the data folder will only grow"
    if not config.destinations:
        if (rules.originals_days, rules.results_days) != (None, None):
            yield f"Retention deletes only what a destination has taken, and there is none, {grows}."
    elif rules.results_days is not None:
        for label, rule in routing.ordered_rules(config):
            if not config.destinations_of(rule):
                yield f'Rule "{label}" sends instances nowhere and retention keeps those, {grows}.'
    elif not config.store.compact:
        kept = "nothing is ever deleted" if rules.originals_days is None else "results are never deleted"
        yield f"Without retention.results_days {kept}, {grows}."


def refusal(config: Config, *, listens: bool = True) -> str | None:
    """Return why the service must not run with these settings, or None.

    `listens` says whether the DICOM listener runs here. On a worker's machine the ports may be another's.
    """
    if listens and config.dicom.refusal:
        return config.dicom.refusal
    for name, each in config.destinations.items():
        if each.folder:
            # Links are left to the forwarder, since following one may wait for a share that is down.
            folder = Path(os.path.normpath(each.folder))
            for own in filter(folder.is_relative_to, own_folders(config.data)):
                return f"destination {name} is inside {own}, among our own files; correct its url"
        elif listens and _reaches(each, config.dicom if each.is_dimse else config.http):
            return (
                f"destination {name} is this service's own address and port, so what is sent there would "
                "come back, and be no second copy; correct its url"
            )
    return None


def found(config: Config) -> list[str]:
    """Sentences, for `config check` and the log. None quotes a secret."""
    return [sentence for check in CHECKS for sentence in check(config)]


def log(config: Config) -> None:
    for sentence in found(config):
        logs.warning("a setting is doubtful", cause=sentence)


def _odd_paths(config: Config) -> Iterator[str]:
    paths: dict[str, Path | None] = {"data": config.data}
    for name, each in config.destinations.items():
        paths |= {f"destinations.{name}.url": each.folder, f"destinations.{name}.token_file": each.token_file}
    for key, path in paths.items():
        text = str(path)
        if _WINDOWS_PATH.search(text):
            yield f"{key} looks like a Windows path. Here it names {text}: mount the share, and name that."
        elif not text.isprintable() or any(part != part.strip() for part in text.split("/")):
            yield f"{key} has a stray space or an invisible character: it names {text!a}."


def _folders_beside_our_own(config: Config) -> Iterator[str]:
    for name, each in config.destinations.items():
        if each.folder and each.folder.is_relative_to(config.data):
            yield f"Destination {name} is inside the data folder, so it is no second copy."


def _reaches(destination: Destination, endpoint: Dicom | Http) -> bool:
    """Return whether we listen at the destination's address. A name is looked up only if the port is ours."""
    parts = destination.parts
    if (parts.port or _DEFAULT_PORTS.get(parts.scheme)) != endpoint.port:
        return False
    called = _addresses(parts.hostname or "")
    # A connection to the wildcard address goes to loopback.
    called |= {
        ip_address("127.0.0.1" if each.version == 4 else "::1") for each in called if each.is_unspecified
    }
    if endpoint.host not in ("0.0.0.0", "::"):
        return bool(called & _addresses(endpoint.host))
    return any(_is_own(each) for each in called if each.version == 4 or endpoint.host == "::")


def _is_own(address: IPv4Address | IPv6Address) -> bool:
    """Return whether it is an address of this machine. Nothing is sent."""
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((str(address), 0))
        probe.connect(probe.getsockname())  # with ip_nonlocal_bind, Linux binds any address
        return True
    return False


def _addresses(host: str) -> set[IPv4Address | IPv6Address]:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, ValueError):
        return set()
    return {ip_address(str(each[4][0]).partition("%")[0]) for each in found}


def _patterns_that_fit_nothing(config: Config) -> Iterator[str]:
    for label, rule in routing.ordered_rules(config):
        for key, patterns in rule.match.items():
            for pattern in patterns:
                if doubt := match_values.doubt(key, pattern):
                    yield f'Rule "{label}" may never match {key} = "{pattern}": {doubt}.'


def _rules_never_reached(config: Config) -> Iterator[str]:
    rules = routing.ordered_rules(config)
    for index, (label, rule) in enumerate(rules):
        wider = (name for name, earlier in rules[:index] if earlier.match.items() <= rule.match.items())
        if first := next(wider, None):
            yield f'Rule "{label}" is never reached: "{first}" is tried first, and takes all that it would.'


def _commitments_that_retention_breaks(config: Config) -> Iterator[str]:
    rules = config.retention
    if rules.after_loss and (rules.originals_days, rules.results_days) != (None, None):
        for name in (name for name, peer in config.peers.items() if "commit" in peer.may):
            yield (
                f"Peer {name} may delete its copy once we commit to it, and retention.after_loss may then "
                "delete the last exact one."
            )


def _recoding_without_compaction(config: Config) -> Iterator[str]:
    if config.store.recode and not config.store.compact:
        yield "store.recode does nothing without store.compact."


CHECKS: tuple[Callable[[Config], Iterator[str]], ...] = (
    _odd_paths,
    _folders_beside_our_own,
    _patterns_that_fit_nothing,
    _rules_never_reached,
    _commitments_that_retention_breaks,
    _recoding_without_compaction,
    results_that_nobody_takes,
    folder_that_only_grows,
)
