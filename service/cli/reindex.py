"""`pacspress reindex`."""

import os
from typing import Annotated

import typer

from service.cli.audit import existing_store, store_errors
from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, fail, site_config


def reindex(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    forget_patients: Annotated[
        bool, typer.Option("--forget-patients", help="Erase patients' names and IDs from the index instead.")
    ] = False,
) -> None:
    """Have the service read every stored instance into the search index again."""
    from workers.catalog.index import backlog, entries

    config = site_config(config_file, data)
    if forget_patients and config.store.index_patients:
        fail("set store.index_patients = false first, or the service would index them again", WRONG_USAGE)
    with store_errors():
        store = existing_store(config)
        if forget_patients:
            backlog.erase_patients(store, f"command line, user {os.getuid()}")
            typer.echo("Patients' names and IDs are erased from the index. Earlier backups still hold them.")
            return
        with store.database.writing() as connection:
            entries.enqueue(store, connection)
        typer.echo(f"{backlog.size(store):,} stored instances are queued for the service to index.")
