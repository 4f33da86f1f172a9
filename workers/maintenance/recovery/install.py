"""Putting a new database in the place of a lost or damaged one.

It is built in scratch and installed in one step, so a run that is killed leaves nothing to undo.
"""

import fcntl
import os
import shutil
import sqlite3
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import MetaData, func, insert, inspect, select, text

from workers import durable
from workers.catalog import store_id
from workers.catalog.records import IS_RECEIVED, State
from workers.catalog.store import Store
from workers.database import audit_log, tables
from workers.database.connection import (
    REVISION_TABLE,
    SQLITE_FILE,
    Database,
    DatabaseError,
    is_damage,
    revision,
)
from workers.maintenance.backup import folder, restore, snapshots
from workers.maintenance.recovery import catalog
from workers.maintenance.recovery.catalog import Watcher
from workers.settings.store import StoreSettings
from workers.storage.folder import Folder

_HOLDING_INSTANCES = ("instances", "jobs", "old_jobs")
"""Tables of any release."""
_SQLITE_SUFFIXES = ("-wal", "-shm", "-journal", "")
_LOCK_WAIT_SECONDS = 3
_IS_SOUND = "the database is sound and has instances, so there is nothing to recover"


@dataclass(frozen=True)
class Recovered:
    instances: dict[State, int]
    kept_aside: Path | None
    """The folder that holds the database that was there before."""


def recover(settings: StoreSettings, watcher: Watcher) -> Recovered:
    """Raises `DatabaseError`, `BackupError`, `OSError` or a database driver's error."""
    data, database, storage = settings.data, Database(settings), Folder(settings.data)
    store_id.require_data_folder(data)
    if not (store_id.read(data) or store_id.has_images(storage) or (data / SQLITE_FILE).exists()):
        raise DatabaseError(f"there are no stored files in {data}; name the folder with --data or --config")
    try:
        with folder.private_files(), _alone_in(data) as stage:
            _require_lost(database)
            identity = store_id.read(data) or uuid.uuid4().hex
            counts = _finish(catalog.build(settings, storage, stage, watcher), identity)
            with closing(sqlite3.connect(stage / SQLITE_FILE)) as built:
                built.execute("PRAGMA journal_mode = DELETE")  # which makes it one file
            kept_aside = _set_aside(database, data)
            store_id.write(data, identity)
            restore.give_to_owner_of(data, [data / store_id.FILE])
            restore.install_database(stage / SQLITE_FILE, database)
    finally:
        database.engine.dispose()
    return Recovered(counts, kept_aside)


@contextmanager
def _alone_in(data: Path) -> Iterator[Path]:
    """Yield an empty folder. A process that opens the store waits until the block has ended."""
    stage = data / "scratch" / "recovery"
    with (data / "scratch.lock").open("ab") as lock:
        deadline = time.monotonic() + _LOCK_WAIT_SECONDS  # a killed service's children take a moment to end
        while not _is_taken(lock.fileno()):
            if time.monotonic() > deadline:
                raise DatabaseError(f"a pacspress process is using {data}; stop it first")
            time.sleep(0.05)
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir(parents=True)
        restore.give_to_owner_of(data, [stage.parent, data / "scratch.lock"])
        try:
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _is_taken(lock: int) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _require_lost(database: Database) -> None:
    if database.file:
        is_in_use = database.file.exists() and _is_sound_with_instances(database.file)
    else:
        with database.reading() as connection:
            names = set(inspect(connection).get_table_names()).intersection(_HOLDING_INSTANCES)
            is_in_use = any(connection.scalar(text(f"SELECT 1 FROM {name} LIMIT 1")) for name in names)
    if is_in_use:
        raise DatabaseError(_IS_SOUND)


def _is_sound_with_instances(file: Path) -> bool:
    """It is opened for reading only, so that a damaged database is kept as it was found."""
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as old:
            names = {name for (name,) in old.execute("SELECT name FROM sqlite_master")}
            held = (old.execute(f"SELECT 1 FROM {name}") for name in _HOLDING_INSTANCES if name in names)
            return any(rows.fetchone() for rows in held) and (
                old.execute("PRAGMA integrity_check(1)").fetchone() == ("ok",)
            )
    except UnicodeDecodeError:  # SQLite quotes a damaged schema
        return False
    except sqlite3.DatabaseError as error:
        if is_damage(error) or error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_ERROR:
            return False
        raise


def _finish(store: Store, identity: str) -> dict[State, int]:
    states = select(tables.instances.c.state, func.count()).where(IS_RECEIVED).group_by("state")
    with store.database.writing() as connection:
        connection.execute(insert(tables.store).values(id=identity))
        audit_log.add(connection, f"command line, user {os.getuid()}", "recover", "store")
        counts = {State(state): count for state, count in connection.execute(states)}
    store.database.engine.dispose()
    return counts


def _set_aside(database: Database, data: Path) -> Path | None:
    """Move what is left of the database into a new folder, as a SQLite file. Its audit log may be needed."""
    name = f"database-before-recovery-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:4]}"
    if file := database.file:
        left = [path for suffix in _SQLITE_SUFFIXES if (path := Path(f"{file}{suffix}")).exists()]
        for path in left:
            durable.move(path, file.parent / name / path.name)
        return file.parent / name if left else None
    with database.reading() as connection:
        has_tables = revision(connection) is not None
    if has_tables:
        durable.make_folders(data / name)
        snapshots.take(database, data / name / SQLITE_FILE)
        durable.sync(data / name / SQLITE_FILE)
    with database.writing(exclusive=True) as connection:
        (ours := MetaData()).reflect(
            connection, only=lambda name, _: name in (*tables.metadata.tables, REVISION_TABLE)
        )
        ours.drop_all(connection)
    return data / name if has_tables else None
