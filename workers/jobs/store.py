"""Everything that pacspress keeps: the database and the files."""

from dataclasses import dataclass

from workers.jobs import store_id
from workers.jobs.database import Database
from workers.jobs.files import FileStore
from workers.jobs.settings import StoreSettings


@dataclass(frozen=True)
class Store:
    settings: StoreSettings
    files: FileStore
    database: Database

    @classmethod
    def open(cls, settings: StoreSettings) -> "Store":
        """Make or upgrade the store as needed. Raises `DatabaseError` or `OSError`."""
        store = cls(settings, FileStore(settings), Database(settings))
        store.database.upgrade()
        store_id.require_match(store.files, store.database)
        store.files.restrict(*store.database.files)
        return store
