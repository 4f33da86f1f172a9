"""Everything that pacspress keeps: the database and the files."""

from dataclasses import dataclass, replace

from workers.catalog import store_id
from workers.database.connection import Database
from workers.settings.store import StoreSettings
from workers.storage.files import FileStore


@dataclass(frozen=True)
class Store:
    settings: StoreSettings
    files: FileStore
    database: Database

    @classmethod
    def open(cls, settings: StoreSettings) -> "Store":
        """Make or upgrade the store as needed. Raises `DatabaseError` or `OSError`."""
        store_id.require_data_folder(settings.data)
        store = cls(settings, FileStore(settings), Database(settings))
        store.database.upgrade()
        store_id.require_match(store.files, store.database)
        store.files.restrict(*store.database.files)
        return store

    def under(self, settings: StoreSettings) -> "Store":
        """The same files and database, with settings that have been reloaded."""
        if settings is self.settings:
            return self
        return replace(self, settings=settings, files=self.files.under(settings))
