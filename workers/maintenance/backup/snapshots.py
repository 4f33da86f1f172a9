"""A database at one moment, as a SQLite file at the same revision."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, Engine, StaticPool, create_engine, select

from workers.database import connection as databases
from workers.database.connection import Database
from workers.database.tables import audit_log, jobs
from workers.maintenance.backup import BackupError, postgresql


def uri(path: Path, *, writable: bool) -> str:
    """For a file that is ours alone. SQLite's locks are not needed, and often fail on a share."""
    return f"{path.as_uri()}?{'nolock' if writable else 'immutable'}=1"


@contextmanager
def opened(path: Path, *, writable: bool = False) -> Iterator[Engine]:
    with closing(sqlite3.connect(uri(path, writable=writable), uri=True)) as connection:
        yield create_engine(
            "sqlite://", creator=lambda: connection, poolclass=StaticPool, hide_parameters=True
        )


def take(database: Database, target: Path) -> None:
    """Neither way keeps a writer waiting, or starts anew when one has written."""
    target.unlink(missing_ok=True)
    if database.file is None:
        with opened(target, writable=True) as engine, engine.begin() as snapshot:
            postgresql.dump(database, snapshot)
    else:
        with closing(sqlite3.connect(f"{database.file.as_uri()}?mode=rw", uri=True, timeout=60)) as live:
            live.execute("VACUUM INTO ?", [uri(target, writable=True)])
    with opened(target) as engine, engine.connect() as snapshot:
        require_sound(snapshot, "the store's database")


def require_sound(snapshot: Connection, what: str) -> None:
    if (check := snapshot.exec_driver_sql("PRAGMA integrity_check(1)").scalar_one()) != "ok":
        raise BackupError(f"{what} is damaged: {check.splitlines()[-1]}; {databases.RECOVER}")
    if databases.revision(snapshot) is None:
        raise BackupError(f"{what} holds no pacspress tables; {databases.RECOVER}")


def knows_job(connection: Connection, job_id: str) -> bool:
    """Whether the store has the job, or had it: the audit log outlasts a job's row."""
    had = select(audit_log.c.number).where(audit_log.c.target == job_id)
    return any(
        connection.execute(query.limit(1)).first()
        for query in (select(jobs.c.number).where(jobs.c.id == job_id), had)
    )
