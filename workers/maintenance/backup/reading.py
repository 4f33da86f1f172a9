"""What a backup holds, for restoring and for checking it."""

from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Engine

from workers.catalog.damage import Finding
from workers.catalog.recorded_files import recorded_files
from workers.catalog.records import Condition
from workers.maintenance.backup import BackupError, copying, folder, snapshots
from workers.maintenance.backup.copies import Checksums
from workers.maintenance.backup.folder import Manifest, Snapshot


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
