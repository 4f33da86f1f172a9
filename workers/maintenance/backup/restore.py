"""Restoring a backup, or a copy of a data folder, into an empty folder and an empty database.

The store is built in a subfolder, whose presence keeps every service from starting, and which goes last.
"""

import os
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Engine, func, select, update

from workers import durable
from workers.catalog import store_id
from workers.catalog.damage import Finding
from workers.catalog.recorded_files import recorded_files
from workers.catalog.records import Condition
from workers.catalog.store import Store
from workers.catalog.store_id import UNFINISHED_RESTORE
from workers.database import audit_log
from workers.database.connection import RECOVER, SQLITE_FILE, Database, revision
from workers.database.tables import instances, jobs
from workers.maintenance.backup import BackupError, copies, copying, folder, postgresql, snapshots, strays
from workers.maintenance.backup.copies import Checksums
from workers.maintenance.backup.folder import Manifest, Snapshot
from workers.maintenance.backup.strays import Intake, Stray
from workers.sandbox.process import Sandbox
from workers.settings.store import StoreSettings
from workers.storage.base import job_id_of
from workers.storage.folder import Folder

_WAL = "-wal"


@dataclass
class Restored:
    taken_at: float | None = None
    """None for a copy that was made by hand."""
    jobs: int = 0
    files: int = 0
    new_jobs: list[Sequence[str]] = field(default_factory=list)
    """The destinations of each instance that the backup's database did not know."""
    damaged: list[Finding] = field(default_factory=list)


class DamagedBackupError(BackupError):
    def __init__(self, findings: list[Finding]) -> None:
        super().__init__(
            f"nothing was restored, since {len(findings):,} of the backup's files failed the check. "
            "To restore the rest, add --allow-damaged"
        )
        self.findings = findings


def restore(
    settings: StoreSettings,
    backup: Path,
    intake: Intake | None,
    *,
    allow_damaged: bool = False,
    on_file: Callable[[], None] = lambda: None,
) -> Restored:
    """`intake` takes in instances that have no job. With None they stay strays, and nothing is migrated.

    Raises `BackupError`, `DatabaseError`, `OSError` or a database driver's error.
    """
    backup, database = backup.expanduser().resolve(), Database(settings)
    if backup == settings.data:
        raise BackupError(
            f"the backup and the data folder must lie outside each other. In a data folder itself, {RECOVER}"
        )
    folder.require_apart(backup, settings.data)
    if folder.read_manifest(backup) is None and not (backup / SQLITE_FILE).is_file():
        raise BackupError(
            f"{backup} is no backup: it has no {store_id.BACKUP_MANIFEST} and no {SQLITE_FILE}. "
            f"If it is a data folder, {RECOVER}"
        )
    try:
        _require_empty(settings.data, database)
        with folder.locked(backup, writing=False), folder.private_files(), _staging(settings.data) as stage:
            run = _Run(backup, settings.model_copy(update={"data": stage, "database_url": None}), on_file)
            run.build(intake)
            if run.result.damaged and not allow_damaged:
                raise DamagedBackupError(run.result.damaged)
            if database.file and database.is_in(settings.data):
                durable.move(stage / SQLITE_FILE, stage / database.file.relative_to(settings.data))
            else:
                install_database(stage / SQLITE_FILE, database)
    finally:
        database.engine.dispose()
    return run.result


def _require_empty(data: Path, database: Database) -> None:
    if others := folder.contents(data) - {UNFINISHED_RESTORE}:
        raise BackupError(
            f"the data folder {data} is not empty: it holds {min(others)}. Name a new one. "
            f"If only its database is lost or damaged, {RECOVER}"
        )
    if database.file is None:
        with database.reading() as connection:
            postgresql.require_empty(connection)
        return
    # SQLite would apply a log that another database left there to the restored one.
    for path in (Path(f"{database.file}{suffix}") for suffix in ("", _WAL, "-journal")):
        if path.exists() and path.stat().st_size:
            raise BackupError(f"the database is not empty: {path} exists. Name a new one")


@contextmanager
def _staging(data: Path) -> Iterator[Path]:
    """A folder whose contents become the data folder's if the block succeeds, and are deleted if not."""
    marker = data / UNFINISHED_RESTORE
    stage = marker / "data"
    folder.make_private(data)
    durable.make_folders(marker)
    with folder.locked(marker, writing=True):
        if stage.exists():
            shutil.rmtree(stage)
        stage.mkdir()
        try:
            yield stage
        except BaseException:
            shutil.rmtree(marker, ignore_errors=True)
            raise
        give_to_owner_of(data, stage.rglob("*"))
        for path in stage.iterdir():
            path.rename(data / path.name)
        durable.sync(data)
    shutil.rmtree(marker)
    durable.sync(data)


def install_database(staged: Path, database: Database) -> None:
    """Make a SQLite file the store's database, in one step. There must be none."""
    if database.file is None:
        with snapshots.opened(staged) as engine, engine.connect() as snapshot:
            postgresql.load(snapshot, database)
        staged.unlink()
    else:
        unfinished = Path(f"{database.file}.unfinished")
        durable.make_folders(unfinished.parent)
        shutil.move(staged, unfinished)
        give_to_owner_of(unfinished.parent, [unfinished])
        durable.move(unfinished, database.file)


def give_to_owner_of(parent: Path, paths: Iterable[Path]) -> None:
    """Root may restore into a folder of the service's user, who must then be able to read what is there."""
    owner = parent.stat()
    if os.geteuid() == 0 and owner.st_uid != 0:
        for path in paths:
            os.lchown(path, owner.st_uid, owner.st_gid)


class _Run:
    def __init__(self, backup: Path, staged: StoreSettings, on_file: Callable[[], None]) -> None:
        self._backup, self._staged, self._on_file = backup, staged, on_file
        self._database = staged.data / SQLITE_FILE
        self._storage = Folder(staged.data)
        self.result = Restored()

    def build(self, intake: Intake | None) -> None:
        self._copy_database()
        with snapshots.opened(self._database) as engine, engine.connect() as snapshot:
            snapshots.require_sound(snapshot, "the backup's database")
            if identity := store_id.recorded(snapshot):
                store_id.write(self._staged.data, identity)
            for name, sha256 in files(engine):
                self._copy(name, sha256)
            found = strays.find(Folder(self._backup), self._storage, snapshot, self._emptied())
        if intake is None:
            for stray in found:
                self._copy(stray.name, stray.sha256)
        elif found:
            self._take_in(found, intake)
        self._fold_log()
        with snapshots.opened(self._database, writable=True) as engine, engine.begin() as snapshot:
            snapshot.exec_driver_sql(f"DROP TABLE IF EXISTS {copies.TABLE}")
            if (
                revision(snapshot) or ""
            ) >= "0011":  # a backup has no records of states, so they are written again
                snapshot.execute(
                    update(instances)
                    .where(instances.c.state_at.is_not(None), instances.c.id.is_not(None))
                    .values(unrecorded=True)
                )
            audit_log.add(snapshot, f"command line, user {os.getuid()}", "restore-backup", "store")
            self.result.jobs = snapshot.scalar(select(func.count(jobs.c.number))) or 0

    def _copy_database(self) -> None:
        if manifest := folder.read_manifest(self._backup):
            database = completed(self._backup, manifest)
            found, _ = copying.copy(self._backup / database.file, self._database, database.sha256)
            if found is not Condition.INTACT:
                raise BackupError(f"the backup's database, {database.file}, is {found}")
            self.result.taken_at = database.taken_at
            return
        # A service that was killed leaves its last transactions in the log.
        sources = [self._backup / SQLITE_FILE, self._backup / f"{SQLITE_FILE}{_WAL}"]
        before = _states(sources)
        for source in before:
            if copying.copy(source, self._database.with_name(source.name), None)[0] is not Condition.INTACT:
                raise BackupError(f"{source} cannot be read")
        if _states(sources) != before:
            raise BackupError(f"a service is using {self._backup}; stop it, or use `backup create` on it")
        self._fold_log()

    def _fold_log(self) -> None:
        """Make the database one file, as a snapshot is."""
        with closing(sqlite3.connect(self._database)) as connection:
            connection.execute("PRAGMA journal_mode = DELETE")

    def _copy(self, name: str, sha256: str | None) -> None:
        """A changed file is copied too: `audit` goes on naming it, and a resend replaces it."""
        found, written = copying.copy(
            copying.inside(self._backup, name), copy := self._staged.data / "copy", sha256
        )
        if written:
            self._storage.put(copy, name)
            self.result.files += 1
        if found is not Condition.INTACT:
            self.result.damaged.append(Finding.of(name, found))
        self._on_file()

    def _emptied(self) -> set[str]:
        """The jobs whose original is missing, and which have no result here either."""
        missing = {
            each.job_id
            for each in self.result.damaged
            if each.job_id and each.condition is Condition.MISSING and each.file.startswith("originals/")
        }
        results = self._storage.list("results") if missing else ()
        return missing - {job_id_of(each.key) for each in results}

    def _take_in(self, found: list[Stray], intake: Intake) -> None:
        store, sandbox = Store.open(self._staged), Sandbox()
        try:
            for stray in found:
                outcome = strays.take_in(store, self._backup, stray, intake, sandbox)
                if isinstance(outcome, Finding):
                    self.result.damaged.append(outcome)
                elif outcome is not None:
                    self.result.new_jobs.append(outcome)
                    self.result.files += 1
                self._on_file()
            store.disk.clear_scratch(0)
        finally:
            sandbox.close()
            store.database.engine.dispose()


def _states(paths: list[Path]) -> dict[Path, tuple[int, int]]:
    return {
        path: (found.st_size, found.st_mtime_ns) for path in paths if path.exists() for found in [path.stat()]
    }


def completed(backup: Path, manifest: Manifest | None) -> Snapshot:
    if manifest is None or manifest.database is None:
        raise BackupError(f"the first backup into {backup} did not finish; run `backup create` again")
    return manifest.database


def files(engine: Engine) -> Iterator[tuple[str, str | None]]:
    """The name and the checksum of each file that a backup's database names."""
    with engine.connect() as snapshot:
        checksums = Checksums(snapshot)
        for key, sha256 in recorded_files(engine.connect):
            yield key, sha256 or checksums.of(key)


def check_all(backup: Path) -> Iterator[Finding]:
    """One finding a file, the database first. Nothing is written."""
    with folder.locked(backup, writing=False):
        database = completed(backup, folder.read_manifest(backup))
        found = copying.condition_of(backup / database.file, database.sha256)
        yield Finding(database.file, None, found)
        if found is Condition.INTACT:
            with snapshots.opened(backup / database.file) as engine:
                for name, sha256 in files(engine):
                    found = copying.condition_of(copying.inside(backup, name), sha256)
                    yield Finding.of(name, found)
