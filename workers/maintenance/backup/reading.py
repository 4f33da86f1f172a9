"""What a backup holds, for restoring and for checking it."""

from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Engine

from workers.catalog import file_columns, integrity
from workers.catalog.integrity import Condition, Finding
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
        for file in file_columns.named_files(engine.connect, snapshots.schema(snapshot)):
            yield file.name, file.sha256 or checksums.of(file.name)


def check_all(backup: Path) -> Iterator[Finding]:
    """One finding a file, the database first. Nothing is written."""
    with folder.locked(backup, writing=False):
        database = completed(backup, folder.read_manifest(backup))
        found = integrity.condition_of(backup / database.file, database.sha256)
        yield Finding(database.file, None, found)
        if found is Condition.INTACT:
            with snapshots.opened(backup / database.file) as engine:
                for name, sha256 in files(engine):
                    found = integrity.condition_of(copying.inside(backup, name), sha256)
                    yield Finding(name, file_columns.job_id(name), found)
