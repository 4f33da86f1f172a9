"""Making or updating a backup, beside a running service. The store is only read, and is not migrated.

The files are copied first, however long that takes. Then deletions are paused, the database is taken, and the
few files that came meanwhile follow. So the backup is of a moment near its end, and has that moment's files.
"""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, func, select

from workers import durable
from workers.catalog import store_id
from workers.catalog.damage import Finding
from workers.catalog.recorded_files import recorded_files
from workers.catalog.records import Condition
from workers.database import connection as databases
from workers.database.connection import Database
from workers.database.tables import jobs
from workers.maintenance.audit import SETTLE_SECONDS
from workers.maintenance.backup import BackupError, copying, folder, snapshots
from workers.maintenance.backup.copies import Copies
from workers.maintenance.backup.folder import LOCK, UNFINISHED, Manifest, Snapshot
from workers.settings.store import StoreSettings
from workers.storage.base import KINDS, job_id_of
from workers.storage.disk import deletions_paused
from workers.storage.folder import Folder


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
        with closing(Copies(Folder(settings.data), target, previous, verify=verify)) as copies:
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
            identity = store_id.of_pair(settings.data, Folder(settings.data), database, connection)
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
    if copying.condition_of(path, manifest.database.sha256) is not Condition.INTACT:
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
        for key, sha256 in recorded_files(self.database.reading):
            self.copies.update(key, sha256)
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
        with deletions_paused(self.data):
            taken_at = time.time()
            snapshots.take(self.database, path)
            return taken_at, self._copy_named(path)

    def _copy_named(self, path: Path) -> dict[Finding, bool]:
        self.copies.forget_wanted()
        damaged = {}
        with snapshots.opened(path) as engine:
            for key, sha256 in recorded_files(engine.connect):
                if (found := self.copies.update(key, sha256)) is not Condition.INTACT:
                    damaged[Finding.of(key, found)] = self.copies.has_good_copy(key)
        return damaged

    def _copy_strays(self, snapshot: Connection, taken_at: float) -> None:
        """A file that no job names may be an acknowledged instance's only one, if the database is old."""
        for listed in (each for kind in ("originals", "results") for each in Folder(self.data).list(kind)):
            job_id, is_old = job_id_of(listed.key), listed.modified_at < taken_at - SETTLE_SECONDS
            if (
                job_id
                and is_old
                and not self.copies.is_wanted(listed.key)
                and not snapshots.knows_job(snapshot, job_id)
            ):
                self.copies.update(listed.key, None)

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
        backup, removed = Folder(self.target), []
        for key in (each.key for kind in KINDS for each in backup.list(kind)):
            job_id = job_id_of(key)
            if (
                job_id
                and job_id not in damaged_jobs
                and not self.copies.is_wanted(key)
                and snapshots.knows_job(snapshot, job_id)
            ):
                removed.append(key)
        backup.delete(*removed)
        return len(removed)
