"""`pacspress audit`."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.common import (
    FAILED,
    WRONG_USAGE,
    ConfigFile,
    DataFolder,
    fail,
    open_store,
    printable,
    site_config,
)

if TYPE_CHECKING:
    from service.config.model import Config
    from workers.catalog.damage import Finding
    from workers.catalog.store import Store
    from workers.sandbox.process import Sandbox


def audit(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one finding a line, for every file.")
    ] = False,
    rebuild: Annotated[
        bool, typer.Option(help="In a store, also rebuild and check each compacted original.")
    ] = True,
    repair_from: Annotated[
        Path | None,
        typer.Option(metavar="BACKUP", help="Replace each damaged file with this backup's sound copy."),
    ] = None,
) -> None:
    """Check every file of a store, or of a backup, against its checksum."""
    from workers.catalog.records import Condition

    config = site_config(config_file, data)
    counts: Counter[Condition] = Counter()
    for finding in _findings(config, rebuild, repair_from):
        counts[finding.condition] += 1
        if as_json:
            typer.echo(json.dumps(asdict(finding)))
        elif finding.condition is not Condition.INTACT:
            typer.echo(describe(finding))
    tally = ", ".join(f"{counts[each]:,} {each}" for each in Condition if counts[each] or each == "intact")
    typer.echo(f"{counts.total():,} files: {tally}", err=as_json)
    if set(counts) - {Condition.INTACT, Condition.STRAY}:
        raise typer.Exit(FAILED)


def _findings(config: "Config", rebuild: bool, backup: Path | None) -> Iterator["Finding"]:
    from workers.catalog import store_id
    from workers.catalog.store import Store
    from workers.maintenance import audit
    from workers.maintenance.backup import restore
    from workers.sandbox.process import Sandbox

    with store_errors(), ExitStack() as held:
        if (config.data / store_id.BACKUP_MANIFEST).exists():
            if backup:
                fail(f"{config.data} is a backup; --data names the store that is to be repaired", WRONG_USAGE)
            yield from restore.check_all(config.data)
            return
        is_read_only = config.data.exists() and not os.access(config.data, os.W_OK) and not backup
        _require_store(config)
        store = held.enter_context(Store.read_only(config)) if is_read_only else open_store(config)
        sandbox = held.enter_context(Sandbox())
        findings = audit.check_all(store, sandbox if rebuild else None)
        yield from _after_repair(store, findings, backup, sandbox) if backup else findings


def _after_repair(
    store: "Store", findings: Iterator["Finding"], backup: Path, sandbox: "Sandbox"
) -> Iterator["Finding"]:
    """Yield the findings, with those of damaged instances as they are once the backup has been tried."""
    from workers.catalog import resolver
    from workers.catalog.damage import Finding
    from workers.catalog.records import Condition
    from workers.maintenance import repair
    from workers.storage.base import KINDS
    from workers.storage.folder import Folder

    if not any((backup / kind).is_dir() for kind in KINDS):
        fail(f"{backup} is no backup: it has no folder of images", WRONG_USAGE)
    damaged = set()
    for job_id, theirs in groupby(findings, lambda finding: finding.job_id):
        found = list(theirs)
        if job_id and any(each.condition is not Condition.INTACT for each in found):
            damaged.add(job_id)
        else:
            yield from found
    repair.from_backup(store, Folder(backup), damaged, sandbox, f"command line, user {os.getuid()}")
    for job_id in sorted(damaged):
        files = instance.files if (instance := resolver.by_id(store, job_id)) else []
        if not any(file.damage for file in files):
            typer.echo(f"repaired: job {job_id}", err=True)
        yield from (Finding.of(file.key, file.damage or Condition.INTACT) for file in files)


def existing_store(config: "Config") -> "Store":
    """Open the store, or end the command if there is none. Only a start makes a store."""
    _require_store(config)
    return open_store(config)


def _require_store(config: "Config") -> None:
    from workers.catalog import store_id
    from workers.database.connection import RECOVER, Database

    with store_errors():
        store_id.require_data_folder(config.data)
        # Every release has made `scratch`, whereas a database may be elsewhere and `store-id` missing.
        needed = [config.data, Database(config).file or config.data / "scratch"]
        if not all(path.exists() for path in needed):
            if (config.data / store_id.FILE).exists() or (config.data / "originals").exists():
                fail(
                    f"the store in {config.data} has no database. "
                    f"Check `database_url`; if it is lost, {RECOVER}"
                )
            fail(
                f"there is no store in {config.data}; name it with --data or --config, "
                "or make a new one with `pacspress serve`"
            )


def describe(finding: "Finding") -> str:
    return printable(f"{finding.condition}: {finding.file} (job {finding.job_id or 'none'})")


@contextmanager
def store_errors() -> Iterator[None]:
    """Ends the command with the cause, if a disk or a database fails it."""
    import sqlite3

    from sqlalchemy.exc import DBAPIError

    from workers.database.connection import DatabaseError, explained
    from workers.maintenance.backup import BackupError

    try:
        yield
    except (BackupError, DatabaseError) as error:
        fail(error)
    except (DBAPIError, sqlite3.Error) as error:
        fail(f"the database cannot be read or written: {explained(error)}")
    except OSError as error:
        fail(f"{error.filename or 'a file'} cannot be read or written: {error.strerror}")
