"""The data folder's record of the settings file that it runs with.

Started without that file, a site would acknowledge instances and never forward them.
"""

import os
from pathlib import Path

from sqlalchemy import select, union

from service.config.model import Config
from workers import durable
from workers.catalog.store import Store
from workers.database.tables import deliveries, destinations, index_patients
from workers.storage import permissions

FILE = "settings-file"


class SettingsMissingError(Exception):
    """A store that ran with a settings file is being started with none."""


def write(store: Store, config_file: Path) -> None:
    """Record the file, unless it is on record already: a full disk must not keep the service down."""
    record, content = store.disk.root / FILE, os.fsencode(config_file) + b"\n"
    if not record.exists() or record.read_bytes() != content:
        unfinished = store.disk.scratch_path(".txt")
        unfinished.write_bytes(content)
        permissions.restrict(unfinished, store.disk.denied)
        durable.move(unfinished, record)


def require_none(data: Path) -> None:
    """Raise `SettingsMissingError` if a file is on record.

    This needs no database, since only the missing file may say where that is.
    """
    if (record := data / FILE).exists():
        config_file = os.fsdecode(record.read_bytes()).removesuffix("\n")
        raise SettingsMissingError(f"the store in {data} last ran with the settings in {config_file}")


def require_no_traces(config: Config, store: Store) -> None:
    """Raise `SettingsMissingError` if the database shows settings that `config` lacks.

    A store has no record if release 0.2.0 ran it, or if it is restored from a backup. Variables may stand
    in for a file, so a destination or a patient counts only where `config` does not explain it.
    """
    named = union(select(destinations.c.name), select(deliveries.c.destination))
    with store.database.reading() as connection:
        unknown = sorted(set(connection.scalars(named)) - set(config.destinations))
        has_patients = connection.scalar(select(index_patients.c.study).limit(1)) is not None
    traces = [f"the destination {name}" for name in unknown]
    if has_patients and not config.store.index_patients:
        traces.append("store.index_patients")
    if traces:
        raise SettingsMissingError(f"the store in {config.data} ran with settings ({', '.join(traces)})")
