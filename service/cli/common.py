"""What several commands share: their settings, and how they end on a mistake."""

import os
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

if TYPE_CHECKING:
    from service.config.model import Config
    from workers.catalog.store import Store

FAILED, WRONG_USAGE = 1, 2
_USUAL_CONFIG = "pacspress.toml"

ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", "-c", envvar="PACSPRESS_CONFIG", metavar="FILE", help="The settings, in TOML."),
]
DataFolder = Annotated[
    Path | None,
    typer.Option("--data", metavar="DIR", help="Where images and jobs are kept. [default: pacspress-data]"),
]
HttpPort = Annotated[int | None, typer.Option(min=0, max=65535, metavar="PORT", help="[default: 8080]")]
DicomPort = Annotated[int | None, typer.Option(min=0, max=65535, metavar="PORT", help="[default: 11112]")]


def printable(text: object) -> str:
    """Text from a file or its name, with nothing that a terminal would act on."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def fail(message: object, status: int = FAILED) -> NoReturn:
    typer.echo(f"pacspress: {printable(message)}", err=True)
    raise typer.Exit(status)


def pairs(settings: list[str], flag: str = "--set") -> dict[str, str]:
    for setting in settings:
        if "=" not in setting:
            fail(f"{flag} takes KEY=VALUE, not {setting!r}", WRONG_USAGE)
    return {key.strip(): value for key, _, value in (setting.partition("=") for setting in settings)}


def note_unread_config(file: Path | None) -> None:
    """For a command that works on files, and so takes a site's rules only where they are named."""
    if file is None and os.path.isfile(_USUAL_CONFIG):  # noqa: PTH113 - it never raises
        typer.echo(
            f"pacspress: ./{_USUAL_CONFIG} is ignored; to use it, add --config {_USUAL_CONFIG}", err=True
        )


def site_file(named: Path | None) -> Path | None:
    """Return the settings file of a command that works on a store: the named one, or ./pacspress.toml."""
    if named or not os.path.lexists(_USUAL_CONFIG):
        return named
    usual = Path(_USUAL_CONFIG)
    if Path().stat().st_mode & stat.S_IWOTH and usual.lstat().st_uid not in (0, os.geteuid()):
        fail(
            f"./{usual} is another user's, in a folder that anyone can write to; "
            f"if you trust it, add --config {usual}",
            WRONG_USAGE,
        )
    return usual


def site_config(named: Path | None, data: Path | None) -> "Config":
    """Return the settings of a command that works on a store, from its --config and --data."""
    return load_config(site_file(named), {"data": data})


def load_config(
    file: Path | None, flags: Mapping[str, object] | None = None, *, takes_file: bool = True
) -> "Config":
    """`flags` are settings by their dotted keys; one that is None was not given."""
    from service.config import loading

    if takes_file:
        note_unread_config(file)
    try:
        return loading.load(file, flags or {}, warn=lambda text: typer.echo(text, err=True))
    except loading.ConfigError as error:
        fail(error, WRONG_USAGE)


def open_store(config: "Config") -> "Store":
    from workers.catalog.store import Store
    from workers.database.connection import DatabaseError

    try:
        return Store.open(config)
    except DatabaseError as error:
        fail(error)
    except OSError as error:
        fail(f"the data folder {config.data} cannot be used: {error.strerror}")
