"""`pacspress token`."""

import os
import re
import time
from typing import Annotated, Literal

import typer

from service.cli.audit import existing_store, store_errors
from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, fail, open_store, site_config, site_file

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
    from service.auth import tokens

    if not re.fullmatch(r"\w[\w.@-]{0,63}", name) or name in _RESERVED:
        others = ", ".join(_RESERVED)
        fail(f"a name has up to 64 letters, digits and . @ - _, and is none of {others}", WRONG_USAGE)
    config = site_config(config_file, data)
    # Before the first start, only the site's own file can say where the store is meant to be.
    is_named_by_file = site_file(config_file) and data is None and "data" in config.model_fields_set
    store = open_store(config) if is_named_by_file else existing_store(config)
    typer.echo(
        tokens.create(store, name, tokens.Role(role), _actor()) or fail(f"there is a token {name} already")
    )


@app.command("list")
def show(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """List the tokens' names and roles."""
    from service.auth import tokens

    store = existing_store(site_config(config_file, data))
    for token in filter(None, [tokens.admin(store), *tokens.listed(store)]):
        typer.echo(f"{token.name}\t{token.role}\t{time.strftime('%Y-%m-%d', time.gmtime(token.created_at))}")


@app.command()
def revoke(name: Name, config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """End a token and its dashboard sessions, at once."""
    from service.auth import tokens

    config = site_config(config_file, data)
    store = existing_store(config)
    with store_errors():
        is_revoked = tokens.revoke(store, name, _actor())
    if name == tokens.ADMIN and config.http.admin_token:
        fail("the token in the setting http.admin_token still works; change it there, and restart")
    if not is_revoked:
        fail(f"there is no token {name}")
    if name == tokens.ADMIN:
        typer.echo("The admin token is revoked. The next start writes a new one.", err=True)


def _actor() -> str:
    return f"command line, user {os.getuid()}"
