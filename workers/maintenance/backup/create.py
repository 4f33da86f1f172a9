"""Making or updating a backup, beside a running service. The store is only read, and is not migrated.

The files are copied first, however long that takes. Then retention is paused, the database is taken, and the
few files that came meanwhile follow. So the backup is of a moment near its end, and has that moment's files.
"""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, func, select

from workers import durable
from workers.catalog import file_columns, integrity, store_id
from workers.catalog.integrity import Condition, Finding
from workers.database import connection as databases
from workers.database.connection import Database
from workers.database.tables import jobs
from workers.maintenance import retention
from workers.maintenance.backup import BackupError, folder, snapshots
from workers.maintenance.backup.copies import Copies
from workers.maintenance.backup.folder import LOCK, UNFINISHED, Manifest, Snapshot
from workers.settings.store import StoreSettings
from workers.storage.files import KINDS


@dataclass(frozen=True)
class Created:
    jobs: int
    files: int
    copied_files: int
    copied_bytes: int
    removed_files: int
    damaged: dict[Finding, bool]
    """The store's files that are not intact, and whether the backup still has a good copy of each."""


def create(
    settings: StoreSettings, target: Path, *, verify: bool = False, on_file: Callable[[], None] = lambda: None
) -> Created:
    """Raises `BackupError`, `DatabaseError`, `OSError` or a database driver's error."""
    target = target.expanduser().resolve()
    folder.require_apart(target, settings.data)
    with _source(settings) as (database, identity), folder.private_files(), _claimed(target):
        previous = _previous(target, database, identity)
        with closing(Copies(settings.data, target, previous, verify=verify)) as copies:
            return _Run(settings.data, database, target, copies, on_file).run(identity)


@contextmanager
def _source(settings: StoreSettings) -> Iterator[tuple[Database, str | None]]:
    store_id.require_data_folder(settings.data)
    database = Database(settings)
    none = BackupError(f"there is no store in {settings.data}; name it with --data or --config")
    if not (database.file or settings.data).exists():
        raise none
    try:
        with database.reading() as connection:
            if databases.revision(connection) is None:
                raise none
            identity = store_id.of_pair(settings.data, database, connection)
        yield database, identity
    finally:
        database.engine.dispose()


@contextmanager
def _claimed(target: Path) -> Iterator[None]:
    if folder.read_manifest(target) is None:
        others = folder.contents(target)
        if others and not (LOCK in others and others <= {LOCK, UNFINISHED}):
            raise BackupError(f"{target} is neither empty nor a backup that `backup create` made")
    folder.make_private(target)
    with folder.locked(target, writing=True):
        shutil.rmtree(target / UNFINISHED, ignore_errors=True)
        (target / UNFINISHED).mkdir()
        try:
            yield
        finally:
            shutil.rmtree(target / UNFINISHED, ignore_errors=True)


def _previous(target: Path, database: Database, identity: str | None) -> Path | None:
    """The last backup's database, if it is sound. Refuses a backup that this store did not grow from."""
    manifest = folder.read_manifest(target)
    if manifest is None:
        folder.write_manifest(target, Manifest(store_id=identity))
        return None
    if manifest.store_id not in (None, identity):
        raise BackupError(f"{target} is a backup of another store; choose another folder")
    if manifest.database is None:
        return None
    path = target / manifest.database.file
    if integrity.condition_of(path, manifest.database.sha256) is not Condition.INTACT:
        return None
    with snapshots.opened(path) as engine, engine.connect() as before, database.reading() as live:
        newest = before.scalar(select(jobs.c.id).order_by(jobs.c.number.desc()).limit(1))
        if newest and not snapshots.knows_job(live, newest):
            raise BackupError(
                f"{target} has jobs that this store never had: it is a backup of another store, "
                "or is later than the backup that this one was restored from; choose another folder"
            )
    return path


@dataclass(frozen=True)
class _Run:
    data: Path
    database: Database
    target: Path
    copies: Copies
    on_file: Callable[[], None]

    def run(self, identity: str | None) -> Created:
        with self.database.reading() as connection:
            schema = snapshots.schema(connection)
        for file in file_columns.named_files(self.database.reading, schema):
            self.copies.update(file.name, file.sha256)
            self.on_file()
        unfinished = self.target / UNFINISHED / "jobs.db"
        taken_at, damaged = self._take(unfinished)
        with snapshots.opened(unfinished) as engine, engine.connect() as snapshot:
            self._copy_strays(snapshot, taken_at)
        files = self.copies.save(unfinished)
        path = self._commit(unfinished, identity, taken_at)
        with snapshots.opened(path) as engine, engine.connect() as snapshot:
            count = snapshot.scalar(select(func.count(jobs.c.number))) or 0
            removed = self._remove_deleted(snapshot, {finding.job_id for finding in damaged})
        return Created(count, files, self.copies.copied_files, self.copies.copied_bytes, removed, damaged)

    def _take(self, path: Path) -> tuple[float, dict[Finding, bool]]:
        with retention.paused(self.data):
            taken_at = time.time()
            snapshots.take(self.database, path)
            return taken_at, self._copy_named(path)

    def _copy_named(self, path: Path) -> dict[Finding, bool]:
        self.copies.forget_wanted()
        damaged = {}
        with snapshots.opened(path) as engine:
            with engine.connect() as snapshot:
                schema = snapshots.schema(snapshot)
            for file in file_columns.named_files(engine.connect, schema):
                if (found := self.copies.update(file.name, file.sha256)) is not Condition.INTACT:
                    finding = Finding(file.name, file_columns.job_id(file.name), found)
                    damaged[finding] = self.copies.has_good_copy(file.name)
        return damaged

    def _copy_strays(self, snapshot: Connection, taken_at: float) -> None:
        """A file that no job names may be an acknowledged instance's only one, if the database is old."""
        for name in file_columns.on_disk(self.data, "originals", "results"):
            job_id = file_columns.job_id(name)
            if job_id and not self.copies.is_wanted(name) and not snapshots.knows_job(snapshot, job_id):
                written_at = taken_at
                with suppress(FileNotFoundError):
                    written_at = (self.data / name).stat().st_mtime
                if written_at < taken_at - integrity.SETTLE_SECONDS:
                    self.copies.update(name, None)

    def _commit(self, unfinished: Path, identity: str | None, taken_at: float) -> Path:
        sha256 = durable.sha256_of(unfinished)
        path = self.target / f"jobs-{sha256[:16]}.db"
        durable.move(unfinished, path)
        snapshot = Snapshot(file=path.name, sha256=sha256, taken_at=taken_at)
        folder.write_manifest(self.target, Manifest(store_id=identity, database=snapshot))
        for earlier in set(self.target.glob(f"jobs-{'[0-9a-f]' * 16}.db")) - {path}:
            earlier.unlink()
        return path

    def _remove_deleted(self, snapshot: Connection, damaged_jobs: set[str | None]) -> int:
        """Only where the store knows the job and no longer names the file, and its other files are sound."""
        count = 0
        for name in file_columns.on_disk(self.target, *KINDS):
            job_id = file_columns.job_id(name)
            if not job_id or job_id in damaged_jobs or self.copies.is_wanted(name):
                continue
            if snapshots.knows_job(snapshot, job_id):
                (self.target / name).unlink()
                count += 1
        retention.remove_empty_folders(self.target)
        return count
