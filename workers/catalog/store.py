"""Everything that pacspress keeps: the database, the stored images and the data folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy.exc import OperationalError

from workers import logs
from workers.catalog import store_id
from workers.database import audit_log
from workers.database.connection import SQLITE_FILE, Database
from workers.settings.store import StoreSettings
from workers.storage.base import Storage
from workers.storage.disk import Disk
from workers.storage.folder import Folder


@dataclass(frozen=True)
class Store:
    settings: StoreSettings
    disk: Disk
    storage: Storage
    database: Database

    @classmethod
    def open(cls, settings: StoreSettings) -> "Store":
        """Make or upgrade the store as needed. Raises `DatabaseError` or `OSError`."""
        store_id.require_data_folder(settings.data)
        disk = Disk(settings)
        store = cls(settings, disk, Folder(settings.data, disk.denied), Database(settings))
        store.database.upgrade()
        store_id.require_match(settings.data, store.storage, store.database)
        disk.restrict(*store.database.files)
        return store

    @classmethod
    @contextmanager
    def read_only(cls, settings: StoreSettings) -> Iterator["Store"]:
        """Open a store whose disk cannot be written. Changes go to a copy of SQLite's files, and are lost."""
        store_id.require_data_folder(settings.data)
        with TemporaryDirectory(prefix="pacspress-") as folder:
            uncached = settings.store.model_copy(update={"cache_mb": 0})
            own = settings.model_copy(update={"data": Path(folder), "store": uncached})
            if files := Database(settings).files:
                own = own.model_copy(update={"database_url": None})
                for path, suffix in zip(files, ("", "-wal"), strict=False):
                    with suppress(FileNotFoundError):
                        shutil.copyfile(path, own.data / f"{SQLITE_FILE}{suffix}")
            store = cls(settings, Disk(own), Folder(settings.data), Database(own))
            store.database.upgrade()
            with store.database.reading() as connection:
                store_id.of_pair(settings.data, store.storage, Database(settings), connection)
            yield store

    def under(self, settings: StoreSettings) -> "Store":
        """Return the same store with settings that have been reloaded."""
        if settings is self.settings:
            return self
        return replace(self, settings=settings, disk=self.disk.under(settings))

    def audit(self, actor: str, action: str, *targets: str, address: str | None = None) -> None:
        """Record a request in the audit log.

        A full disk gives up reserved room for it. If the entry still cannot be written it goes to the
        service's log, since patients' images must stay readable.
        """
        for _ in range(2 if targets else 0):
            try:
                with self.database.writing() as connection:
                    audit_log.add(connection, actor, action, *targets, address=address)
            except (OperationalError, OSError):
                self.disk.release_room()
            else:
                return
        for target in targets:
            logs.warning("audit entry not stored", actor=actor, address=address, action=action, target=target)
