"""The files that a database of any release names. Backup and restore read one without migrating it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from sqlalchemy import Connection, column, inspect, select, table

from workers.database.connection import DatabaseError
from workers.database.tables import files

Reader = Callable[[], AbstractContextManager[Connection]]
_BATCH = 1000
_EARLIER_COLUMNS = ("number", "original_file", "original_sha256", "result_file", "result_sha256", "mask_file")
_EARLIER_JOBS = table("jobs", *map(column, _EARLIER_COLUMNS))
"""Up to revision 0009, a job's row named its files."""


def recorded_files(read: Reader) -> Iterator[tuple[str, str | None]]:
    """Yield each file's key and checksum, newest first. Masks from before 0.3.0 have no checksum.

    No connection is held between batches, so a slow caller keeps nothing waiting.
    """
    with read() as connection:
        tables = inspect(connection).get_table_names()
    if "old_jobs" in tables:
        raise DatabaseError("the database's upgrade was cut short; start the service, which finishes it")
    columns = (
        (files.c.instance, files.c.key, files.c.sha256) if files.name in tables else tuple(_EARLIER_JOBS.c)
    )
    number = columns[0]
    numbers = step = select(number).distinct().order_by(number.desc()).limit(_BATCH)
    while True:
        with read() as connection:
            rows = connection.execute(select(*columns).where(number.in_(step)).order_by(number.desc())).all()
        if not rows:
            return
        for _, *named in rows:
            # A kept instance's result was its original: one file.
            found = dict(zip(named[::2], [*named[1::2], None], strict=False))
            yield from ((key, sha256) for key, sha256 in found.items() if key)
        step = numbers.where(number < rows[-1][0])
