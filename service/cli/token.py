"""`pacspress token`."""

import os
import re
import time
from typing import Annotated, Literal

import typer

from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, fail, load_config, open_store

app = typer.Typer(help="Make, list and revoke API tokens.", no_args_is_help=True, rich_markup_mode=None)
Name = Annotated[str, typer.Argument(metavar="NAME", help="Whose it is; the audit log shows this name.")]
_RESERVED = ("local", "admin-token", "retention")


@app.command()
def create(
    name: Name,
    role: Annotated[Literal["upload", "read", "admin"], typer.Option(help="What it may do.")] = "read",
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Print a new token. Only its hash is kept."""
    from workers.jobs.access import tokens

    if not re.fullmatch(r"\w[\w.@-]{0,63}", name) or name in _RESERVED:
        others = ", ".join(_RESERVED)
        fail(f"a name has up to 64 letters, digits and . @ - _, and is none of {others}", WRONG_USAGE)
    store = open_store(load_config(config_file, {"data": data}))
    typer.echo(
        tokens.create(store, name, tokens.Role(role), _actor()) or fail(f"there is a token {name} already")
    )


@app.command("list")
def show(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """List the tokens' names and roles."""
    from workers.jobs.access import tokens

    for token in tokens.listed(open_store(load_config(config_file, {"data": data}))):
        typer.echo(f"{token.name}\t{token.role}\t{time.strftime('%Y-%m-%d', time.gmtime(token.created_at))}")


@app.command()
def revoke(name: Name, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """End a token and its dashboard sessions, at once."""
    from workers.jobs.access import tokens

    if not tokens.revoke(open_store(load_config(config_file, {"data": data})), name, _actor()):
        fail(f"there is no token {name}")


def _actor() -> str:
    return f"command line, user {os.getuid()}"
