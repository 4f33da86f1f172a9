"""`pacspress reindex`."""

import typer

from service.cli.audit import existing_store, store_errors
from service.cli.common import ConfigFile, DataFolder, load_config


def reindex(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Have the service read every stored instance into the search index again."""
    from workers.jobs.index import backlog, entries

    config = load_config(config_file, {"data": data})
    with store_errors():
        store = existing_store(config)
        with store.database.writing() as connection:
            entries.enqueue(store, connection)
        typer.echo(f"{backlog.size(store):,} stored instances are queued for the service to index.")
