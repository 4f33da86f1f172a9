"""`pacspress reindex`."""

import typer

from service.cli.audit import store_errors
from service.cli.common import ConfigFile, DataFolder, fail, load_config, open_store


def reindex(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Have the service read every stored instance into the search index again."""
    from workers.jobs.database import SQLITE_FILE
    from workers.jobs.index import backlog, entries

    config = load_config(config_file, {"data": data})
    if not (config.database_url or (config.data / SQLITE_FILE).exists()):
        fail(f"there is no store in {config.data}; name it with --data or --config")
    with store_errors():
        store = open_store(config)
        with store.database.writing() as connection:
            entries.enqueue(store, connection)
        typer.echo(
            f"{backlog.size(store):,} stored instances are queued. The service indexes them in the background."
        )
