"""The stored files and their recorded states, job by job. They are sorted on the disk, in flat memory."""

import sqlite3
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from workers.catalog import state_records
from workers.catalog.records import State
from workers.storage.base import KINDS, Listed, Storage, job_id_of

_TABLES = """
    PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
    CREATE TABLE files (id TEXT, key TEXT, at REAL, PRIMARY KEY (id, key)) WITHOUT ROWID;
    CREATE TABLE states (id TEXT, at REAL, state TEXT, PRIMARY KEY (id, at, state)) WITHOUT ROWID;
    CREATE TABLE jobs (at REAL, id TEXT, PRIMARY KEY (at, id)) WITHOUT ROWID;
"""
_IN_ORDER = "SELECT jobs.id, key, files.at FROM jobs CROSS JOIN files USING (id) ORDER BY jobs.at, jobs.id"


class Problem(NamedTuple):
    """A stored file that the new database does not have as a sound one."""

    key: str
    cause: str
    is_damage: bool = True
    """False for a file that no instance needs."""


class History(NamedTuple):
    """What the state records say of one instance."""

    state: State = State.CURRENT
    at: float | None = None
    """When the state was set; None if there is no record."""
    undeleted: State = State.CURRENT
    """The last state outside the trash."""
    made_current_at: float = 0


class Listing:
    def __init__(self, path: Path, storage: Storage, on_problem: Callable[[Problem], None]) -> None:
        """List the storage into a new SQLite file at `path`."""
        self._lists = sqlite3.connect(path)
        self._lists.executescript(_TABLES)
        for listed in (each for kind in KINDS for each in storage.list(kind)):
            if job_id := job_id_of(listed.key):
                row = (job_id, listed.key, listed.modified_at)
                self._lists.execute("INSERT INTO files VALUES (?, ?, ?)", row)
            else:
                on_problem(Problem(listed.key, "it is not named after a job", is_damage=False))

        def on_damaged(key: str) -> None:
            on_problem(
                Problem(key, "the states in it cannot be read, so their instances may be current again")
            )

        recorded = state_records.read_all(storage, on_damaged)
        self._lists.executemany("INSERT OR IGNORE INTO states (id, state, at) VALUES (?, ?, ?)", recorded)
        self.count = self._lists.execute(
            "INSERT INTO jobs SELECT min(at), id FROM files GROUP BY id"
        ).rowcount

    def close(self) -> None:
        self._lists.close()

    def jobs(self) -> Iterator[tuple[str, list[Listed]]]:
        """Yield each job's id and files. The job with the oldest file is first."""
        for job_id, rows in groupby(self._lists.execute(_IN_ORDER), lambda row: row[0]):
            yield job_id, [Listed(key, at) for _, key, at in rows]

    def history(self, job_id: str) -> History:
        found = History()
        for name, at in self._lists.execute(
            "SELECT state, at FROM states WHERE id = ? ORDER BY at", [job_id]
        ):
            state = State(name)
            undeleted = found.undeleted if state is State.DELETED else state
            found = History(state, at, undeleted, at if state is State.CURRENT else found.made_current_at)
        return found
