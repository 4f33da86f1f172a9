"""The connection to SQLite or PostgreSQL, and the schema's upgrades."""

import fcntl
import hashlib
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, Table, create_engine, event, func, inspect, make_url, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError

from workers.settings.store import StoreSettings

SQLITE_FILE = "jobs.db"
REVISION_TABLE = "alembic_version"
RECOVER = "`pacspress recover` builds a new database from the stored files"
_MIGRATIONS = Path(__file__).with_name("migrations")
_EXCLUSIVE_LOCK = 0x70616373
# now() would give the start of the transaction, which may have waited for a lock since.
_SERVER_TIME = text("SELECT extract(epoch FROM clock_timestamp())::float8")
_SIZES = text(
    "SELECT oid::regclass::text, pg_total_relation_size(oid) FROM pg_class WHERE relkind = 'r' AND "
    "pg_table_is_visible(oid) AND relname ~ '^(index_|instance|jobs$|deliveries$|rejections$|pull_)'"
)
_REWRITTEN_BYTES = 64 << 20


class DatabaseError(Exception):
    """The database cannot be used, for a reason that the operator must fix."""


class Database:
    def __init__(self, settings: StoreSettings) -> None:
        given = settings.database_url and settings.database_url.get_secret_value()
        url = (
            make_url(given) if given else make_url("sqlite://").set(database=str(settings.data / SQLITE_FILE))
        )
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.file = Path(url.database or "").resolve() if self.is_sqlite else None
        self._lock_file = settings.data / "jobs.lock"
        self._writer = threading.Lock()
        # Parameters are hidden because errors are logged, and a parameter may be an accession number.
        common = {"hide_parameters": True, "max_overflow": 64}
        if self.is_sqlite:
            self.engine = create_engine(url, connect_args={"timeout": 60}, **common)
            event.listen(self.engine, "connect", _prepare_sqlite)
            return
        try:
            url, timeout = url.set(drivername="postgresql+psycopg"), {"connect_timeout": 10}
            self.engine = create_engine(url, pool_pre_ping=True, connect_args=timeout, **common)
        except ImportError as error:
            raise DatabaseError("PostgreSQL needs the postgres extra: pip install '.[postgres]'") from error

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self, *, exclusive: bool = False, synced: bool = True) -> Iterator[Connection]:
        """A transaction that is on the disk when the block ends. Those that are `exclusive` never overlap.

        One that is not `synced` shares the sync of the next that is, since the log is written in order. It
        survives a killed process, and a power cut before then undoes it whole. So it suits only a step that
        can be taken again, and that deletes and acknowledges nothing.
        """
        if not self.is_sqlite:
            with self.engine.begin() as connection:
                if exclusive:
                    connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _EXCLUSIVE_LOCK})
                if not synced:
                    connection.exec_driver_sql("SET LOCAL synchronous_commit = off")
                yield connection
            return
        # SQLite's writers wait for each other by sleeping and trying again; a file lock wakes them at once.
        with self._writer, self._lock_file.open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with self.engine.connect() as connection, _syncing(connection, synced), connection.begin():
                connection.connection.cursor().execute("BEGIN IMMEDIATE")
                yield connection

    def now(self) -> float:
        """As the function `now`, for a caller that holds no connection."""
        with self.reading() as connection:
            return now(connection)

    @property
    def files(self) -> list[Path]:
        """SQLite's. It gives a new log and its index the mode of the first."""
        name = self.engine.url.database
        return [Path(f"{name}{suffix}") for suffix in ("", "-wal", "-shm")] if self.is_sqlite else []

    def is_in(self, folder: Path) -> bool:
        return self.file is not None and self.file.is_relative_to(folder)

    def upsert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def wipe_deleted_rows(self) -> None:
        """Leave nothing of deleted rows in the database's files, as far as that can be done while it runs.

        SQLite overwrites them once its log is written back. PostgreSQL must write a table anew for that,
        which locks it, and so is done only while the table is small.
        """
        with (
            self.engine.connect().execution_options(isolation_level="AUTOCOMMIT")
            if not self.is_sqlite
            else self.reading() as connection
        ):
            if self.is_sqlite:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
                return
            for name, size in connection.execute(_SIZES).all():
                connection.exec_driver_sql(
                    f"VACUUM (ANALYZE, SKIP_LOCKED{', FULL' * (size < _REWRITTEN_BYTES)}) {name}"
                )

    def upgrade(self) -> None:
        """Bring the schema up to date. Several processes may do so at once."""
        try:
            with self.writing() as connection, _upgrading(connection):
                migrate(connection)
        except DBAPIError as error:
            raise DatabaseError(f"the database cannot be opened: {explained(error)}") from error

    def require_sound(self) -> None:
        """Read every page of a SQLite database. Raises `DatabaseError` if one is damaged."""
        if not (self.file and self.file.exists()):
            return
        try:
            with closing(sqlite3.connect(self.file, timeout=60)) as connection:
                (found,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        except sqlite3.Error as error:
            raise DatabaseError(f"the database cannot be opened: {explained(error)}") from error
        except UnicodeDecodeError:  # SQLite quotes a damaged schema
            found = None
        if found != "ok":
            raise DatabaseError(f"the database is damaged; {RECOVER}")


def is_damage(error: BaseException) -> bool:
    """Return whether a driver's error says that the database's files are corrupt."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_corrupt_page = getattr(error, "sqlstate", None) in ("XX001", "XX002")
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or is_corrupt_page


def explained(error: Exception) -> str:
    """Return a database error's cause, and what to do if it is damage."""
    own = getattr(error, "orig", error)
    cause = str(own).partition("\n")[0]  # later lines may quote a row
    return f"{cause}; {RECOVER}" if is_damage(own) else cause


def now(connection: Connection) -> float:
    """Return the database's time, in seconds since 1970. Leases go by it, since machines' clocks differ."""
    if connection.dialect.name == "sqlite":  # it serves one machine
        return time.time()
    return float(connection.execute(_SERVER_TIME).scalar_one())


def lock(connection: Connection, kind: int, names: Iterable[str], *, shared: bool = False) -> None:
    """Lock these names until the transaction ends. SQLite's writers take turns, and need no such lock."""
    if connection.dialect.name != "sqlite":
        take = func.pg_advisory_xact_lock_shared if shared else func.pg_advisory_xact_lock
        for key in sorted({int.from_bytes(hashlib.sha256(name.encode()).digest()[:3]) for name in names}):
            connection.execute(select(take(kind, key)))


@contextmanager
def _upgrading(connection: Connection) -> Iterator[None]:
    """A long migration commits as it goes, so PostgreSQL's lock is held by the session for that time."""
    if connection.dialect.name == "sqlite":
        yield
        return
    connection.execute(select(func.pg_advisory_lock(_EXCLUSIVE_LOCK)))
    try:
        yield
    except BaseException:
        connection.invalidate()
        raise
    connection.execute(select(func.pg_advisory_xact_lock(_EXCLUSIVE_LOCK)))
    connection.execute(select(func.pg_advisory_unlock(_EXCLUSIVE_LOCK)))


@contextmanager
def _syncing(connection: Connection, synced: bool) -> Iterator[None]:
    if synced:
        yield
        return
    cursor = connection.connection.cursor()
    cursor.execute("PRAGMA synchronous = NORMAL")
    try:
        yield
    except BaseException:
        connection.invalidate()  # it may still be within its transaction, where the setting cannot change
        raise
    cursor.execute("PRAGMA synchronous = FULL")


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # transactions are begun explicitly, in `writing`
    # `secure_delete` leaves no patient's name in a free page.
    for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON", "secure_delete = ON"):
        connection.execute(f"PRAGMA {pragma}")


def revision(connection: Connection) -> str | None:
    """None for a database without our tables. Raises `DatabaseError` for one of a later release."""
    if not inspect(connection).has_table(REVISION_TABLE):
        return None
    current: str | None = connection.scalar(text(f"SELECT version_num FROM {REVISION_TABLE}"))
    if current is not None and current not in _revisions():
        raise DatabaseError(f"the database is at revision {current}, from a newer pacspress than this one")
    return current


def migrate(connection: Connection, wanted: str | None = None) -> None:
    """Up to the revision that is `wanted`, or else the last."""
    if revision(connection) != (wanted := wanted or _revisions()[-1]):
        from alembic import command
        from alembic.config import Config

        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
        command.upgrade(config, wanted)


def _revisions() -> list[str]:
    """They are numbered as their files are, which spares loading Alembic when nothing is due."""
    return sorted(path.name.partition("_")[0] for path in (_MIGRATIONS / "versions").glob("[0-9]*.py"))


def storable(value: str) -> str:
    """Return text as any database will take and index it."""
    return value[:256].replace("\0", "").encode(errors="replace").decode()
