"""`pacspress send`, and the `--match` that it shares with `export`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.audit import existing_store, store_errors
from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, fail, pairs, printable, site_config

if TYPE_CHECKING:
    from workers.catalog.store import Store

Match = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="Only these studies, by the keys that `pull` takes. Repeatable."),
]


def send(
    destination: Annotated[str, typer.Argument(metavar="DESTINATION", help="Its name in the settings.")],
    match: Match = None,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Queue what is already stored for a destination. The service sends it."""
    from service.config import routing
    from workers.maintenance import sending

    config, actor = site_config(config_file, data), f"command line, user {os.getuid()}"
    if destination not in config.destinations:
        known = ", ".join(config.destinations) or "none"
        fail(f"there is no destination {destination}; the settings have {known}", WRONG_USAGE)
    with store_errors(), matching(store := existing_store(config), match) as keys:
        tally = sending.send(
            store, destination, keys, partial(routing.is_by_rule, config, destination), actor
        )
        store.audit(actor, "send", destination)
    if keys and not any(vars(tally).values()):
        fail("no stored study matches")
    said = f"{tally.queued:,} queued for {destination}, {tally.already_there:,} already there or on their way"
    said += f", {tally.without_files:,} without files"
    if tally.only_changed:
        said += f", {tally.only_changed:,} left only with changed pixels that it may not have"
    typer.echo(printable(said))


@contextmanager
def matching(store: "Store", match: list[str] | None) -> Iterator[dict[str, str]]:
    """Yield the keys of `--match` once the index is complete. End the command if they are refused."""
    from workers.catalog.index import backlog
    from workers.catalog.index.matching import QueryError
    from workers.net.retrieval.matching import MatchError

    keys = pairs(match or [], "--match")
    if len(keys) < len(match or []):
        fail("a key is given twice", WRONG_USAGE)
    if keys:  # no service may be running to do this
        backlog.follow_setting(store)
        while backlog.step(store):
            pass
    try:
        yield keys
    except (MatchError, QueryError) as error:
        fail(error, WRONG_USAGE)
