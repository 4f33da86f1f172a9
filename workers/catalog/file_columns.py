"""Which files a database names. In any table, a column `x_file` names one, and `x_sha256` is its checksum."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Column, Connection, MetaData, Table, or_, select, tuple_

Reader = Callable[[], AbstractContextManager[Connection]]
_BATCH = 1000
_JOB_ID = re.compile(r"[0-9a-f]{32}(?=[-.])")


@dataclass(frozen=True)
class NamedFile:
    name: str
    """Relative to the data folder."""
    sha256: str | None
    """None for a kind, such as masks, whose checksums are not recorded."""
    table: Table
    key: tuple[Any, ...]
    """The primary key of the row that names it."""

    def is_still_named(self, read: Reader) -> bool:
        row = [column == value for column, value in zip(self.table.primary_key, self.key, strict=True)]
        with read() as connection:
            return self.name in (connection.execute(select(*of(self.table)).where(*row)).first() or ())


def of(table: Table) -> list[Column[str]]:
    return [column for column in table.columns if column.name.endswith("_file")]


def named_files(read: Reader, schema: MetaData) -> Iterator[NamedFile]:
    """Newest first. No connection is held between batches, so a slow caller keeps nothing waiting."""
    for table in filter(of, schema.sorted_tables):
        keys, files = list(table.primary_key), of(table)
        checksums = {file.name: file.name.removesuffix("file") + "sha256" for file in files}
        columns = [*keys, *files, *(table.c[name] for name in checksums.values() if name in table.c)]
        query = select(*columns).where(or_(*(file.is_not(None) for file in files)))
        query = step = query.order_by(*(key.desc() for key in keys)).limit(_BATCH)
        while True:
            with read() as connection:
                rows = connection.execute(step).mappings().all()
            for row in rows:
                key = tuple(row[column.name] for column in keys)
                # A kept instance's result is its original: one file.
                found = {row[file]: row.get(checksum) for file, checksum in checksums.items() if row[file]}
                yield from (NamedFile(name, sha256, table, key) for name, sha256 in found.items())
            if len(rows) < _BATCH:
                break
            step = query.where(tuple_(*keys) < key)


def job_id(name: str) -> str | None:
    """The job that a stored file is named after."""
    found = _JOB_ID.match(name.rpartition("/")[2])
    return found[0] if found else None


def on_disk(root: Path, *kinds: str) -> Iterator[str]:
    """The names of the files that are there, in the folders by date and hour."""
    for kind in kinds:
        yield from (str(path.relative_to(root)) for path in (root / kind).glob("*/*/*"))
