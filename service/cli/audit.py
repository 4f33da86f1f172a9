"""`pacspress audit`."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.common import FAILED, ConfigFile, DataFolder, fail, open_store, printable, site_config

if TYPE_CHECKING:
    from service.config.model import Config
    from workers.catalog.integrity import Finding
    from workers.catalog.store import Store


def audit(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one finding a line, for every file.")
    ] = False,
    rebuild: Annotated[
        bool, typer.Option(help="In a store, also rebuild and check each compacted original.")
    ] = True,
) -> None:
    """Check every file of a store, or of a backup, against its checksum."""
    from workers.catalog.integrity import Condition

    config = site_config(config_file, data)
    counts: Counter[Condition] = Counter()
    for finding in _findings(config, rebuild):
        counts[finding.condition] += 1
        if as_json:
            typer.echo(json.dumps(asdict(finding)))
        elif finding.condition is not Condition.INTACT:
            typer.echo(describe(finding))
    tally = ", ".join(f"{counts[each]:,} {each}" for each in Condition if counts[each] or each == "intact")
    typer.echo(f"{counts.total():,} files: {tally}", err=as_json)
    if set(counts) - {Condition.INTACT, Condition.STRAY}:
        raise typer.Exit(FAILED)


def _findings(config: "Config", rebuild: bool) -> Iterator["Finding"]:
    from workers.catalog import integrity, store_id
    from workers.maintenance.backup import reading
    from workers.maintenance.compaction import rebuilding

    with store_errors():
        if (config.data / store_id.BACKUP_MANIFEST).exists():
            yield from reading.check_all(config.data)
            return
        store = existing_store(config)
        findings = integrity.check_all(store)
        yield from rebuilding.checked(store, findings) if rebuild else findings


def existing_store(config: "Config") -> "Store":
    """Open the store, or end the command if there is none. Only a start makes a store."""
    from workers.catalog import store_id
    from workers.database.connection import Database

    with store_errors():
        store_id.require_data_folder(config.data)
        # Every release has made `scratch`, whereas a database may be elsewhere and `store-id` missing.
        needed = [config.data, Database(config).file or config.data / "scratch"]
        if not all(path.exists() for path in needed):
            fail(
                f"there is no store in {config.data}; name it with --data or --config, "
                "or make a new one with `pacspress serve`"
            )
    return open_store(config)


def describe(finding: "Finding") -> str:
    return printable(f"{finding.condition}: {finding.file} (job {finding.job_id or 'none'})")


@contextmanager
def store_errors() -> Iterator[None]:
    """Ends the command with the cause, if a disk or a database fails it."""
    import sqlite3

    from sqlalchemy.exc import DBAPIError

    from workers.database.connection import DatabaseError
    from workers.maintenance.backup import BackupError

    try:
        yield
    except (BackupError, DatabaseError) as error:
        fail(error)
    except (DBAPIError, sqlite3.Error) as error:
        cause = str(getattr(error, "orig", error)).partition("\n")[0]  # later lines may quote a row
        fail(f"the database cannot be read or written: {cause}")
    except OSError as error:
        fail(f"{error.filename or 'a file'} cannot be read or written: {error.strerror}")
