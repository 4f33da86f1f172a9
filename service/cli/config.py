"""`pacspress config check`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.common import (
    FAILED,
    WRONG_USAGE,
    ConfigFile,
    DataFolder,
    fail,
    printable,
    site_config,
    site_file,
)

if TYPE_CHECKING:
    from service.config.model import Config
    from service.config.routing import Sender

app = typer.Typer(help="Check and explain the settings.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def check(
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE.dcm]...", help="Say which rule these would take.")
    ] = None,
    config_file: ConfigFile = None,
    data: DataFolder = None,
    calling_ae: Annotated[str, typer.Option(metavar="AE", help="As if this scanner sent them.")] = "",
    called_ae: Annotated[str, typer.Option(metavar="AE", help="As if sent to this title.")] = "",
    address: Annotated[str, typer.Option(metavar="IP", help="As if sent from this address.")] = "",
) -> None:
    """Check the settings, and say what they do."""
    from service import network
    from service.config import checks, routing

    if files and files[0].suffix.lower() == ".toml":
        fail(f"name the settings with --config {files[0]}", WRONG_USAGE)
    config = site_config(config_file, data)
    if refusal := checks.refusal(config):
        fail(refusal, WRONG_USAGE)
    try:
        for endpoint in (config.http, config.dicom):
            network.tls_context(endpoint)
    except network.ListenError as error:
        fail(error, WRONG_USAGE)
    if not files:
        _say("The settings are valid.", f"file: {site_file(config_file) or 'none'}", *_describe(config))
    for sentence in checks.found(config):
        typer.echo(printable(f"warning: {sentence}"), err=bool(files))
    if not files:
        return
    sender = routing.Sender(calling_ae, calling_ae, called_ae or config.dicom.ae_title, address)
    routed = [_route(config, file, sender) for file in files]
    if not all(routed):
        raise typer.Exit(FAILED)


def _say(*lines: str) -> None:
    for line in lines:
        typer.echo(printable(line))


def _describe(config: "Config") -> list[str]:
    from service.config import routing

    http, dicom = config.http, config.dicom
    login = "login required" if http.needs_login else "no login"
    retention = config.retention.model_dump(exclude_defaults=True)
    lines = [
        f"data: {config.data}",
        f"database: {'as in database_url' if config.database_url else 'SQLite, in the data folder'}",
        f"broker: {'as in broker_url' if config.broker_url else 'started by serve'}",
        f"http: {http.host} port {http.port}, {login}{', TLS' if http.tls_cert else ''}",
        f"dicom: {dicom.host} port {dicom.port} as {dicom.ae_title}{', TLS' if dicom.tls_cert else ''}",
        f"retention: {_pairs(retention) or 'nothing is deleted'}",
    ]
    lines += [f"profile {name}: {own.base} {_pairs(own.options)}" for name, own in config.profiles.items()]
    for name, destination in config.destinations.items():
        lines.append(f"destination {name}: {destination.shown_url}, at most {destination.fidelity}")
    for label, rule in routing.ordered_rules(config):
        match = " and ".join(f"{key} is {' or '.join(patterns)}" for key, patterns in rule.match.items())
        to = "all destinations" if rule.destinations is None else ", ".join(rule.destinations) or "nowhere"
        profile = f"{rule.profile or 'the default profile'} {_pairs(rule.options)}".strip()
        fixed = {None: "", True: " (uploads may override)", False: " (no override)"}[rule.allow_override]
        lines.append(f'rule "{label}": {match or "anything"} -> {profile}{fixed} -> {to}')
    return [
        *lines,
        "auto: XA and RF -> angio; ultrasound loops -> ultrasound; all else -> lossless",
        "the default profile: lossless, or auto where a destination's fidelity allows its changes",
    ]


def _route(config: "Config", file: Path, sender: "Sender") -> bool:
    from service.config import routing
    from workers.dicom.errors import DicomError
    from workers.dicom.instance import Instance

    try:
        with Instance(file) as instance:
            route = routing.route(config, instance, sender)
    except (DicomError, OSError) as error:
        typer.echo(printable(f"{file}: {getattr(error, 'strerror', error)}"), err=True)
        return False
    base = f" ({route.base_profile})" if route.base_profile != route.profile else ""
    _say(
        str(file),
        f"  rule: {route.rule or 'built in'}",
        f"  profile: {route.profile}{base} {_pairs(dict(route.options))}".rstrip(),
        f"  destinations: {', '.join(route.destinations) or 'none'}",
    )
    by_sender = {key for rule in config.rules for key in rule.match} & {"calling_ae", "sender"}
    if by_sender and not sender.calling_ae:
        _say("  Some rules look at the sender; give one with --calling-ae.")
    return True


def _pairs(values: dict[str, object]) -> str:
    return " ".join(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items())
