"""Settings that are valid, and yet unlikely to do what was meant. A check is a function in `CHECKS`."""

import ipaddress
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from service.config import match_values, routing, waste
from service.config.endpoints import Dicom, Http, is_loopback
from service.config.model import Config
from workers import logs
from workers.settings.remote import Destination

_WINDOWS_PATH = re.compile(r"(^|/)[A-Za-z]:|\\")
_DEFAULT_PORTS = {"http": 80, "https": 443}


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


def _destinations_that_are_ourselves(config: Config) -> Iterator[str]:
    for name, each in config.destinations.items():
        if each.folder:
            if each.folder.is_relative_to(config.data):
                yield f"Destination {name} is inside the data folder, so it is no second copy."
        elif _reaches(each, config.dicom if each.is_dimse else config.http):
            yield (
                f"Destination {name} is this service's own address and port, so what is sent there "
                "comes back, and is no second copy."
            )


def _reaches(destination: Destination, endpoint: Dicom | Http) -> bool:
    """No name is looked up, since a check must not wait for the network."""
    parts = destination.parts
    host, own_name = parts.hostname or "", socket.gethostname().lower()
    if (parts.port or _DEFAULT_PORTS.get(parts.scheme)) != endpoint.port:
        return False
    if endpoint.host in ("0.0.0.0", "::"):
        return is_loopback(host) or own_name in (host, host.partition(".")[0]) or _is_own_address(host)
    names = {host, endpoint.host.lower()}
    return len(names) == 1 or names <= {"localhost", "127.0.0.1", "0.0.0.0"} or names == {"localhost", "::1"}


def _is_own_address(host: str) -> bool:
    """Only an address of this machine can be bound. Nothing is sent."""
    with suppress(ValueError, OSError):
        family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((host, 0))
            return True
    return False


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
    _destinations_that_are_ourselves,
    _patterns_that_fit_nothing,
    _rules_never_reached,
    _commitments_that_retention_breaks,
    _recoding_without_compaction,
    waste.results_that_nobody_takes,
    waste.folder_that_only_grows,
)
