"""Rows from PostgreSQL into a SQLite file, and back. Migrations make the tables, so both have the same."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import JSON, Connection, MetaData, Table, Text, cast, delete, func, inspect, select

from workers.database import connection as databases
from workers.database.connection import Database
from workers.database.tables import metadata
from workers.maintenance.backup import BackupError

_BATCH = 2000


def dump(database: Database, snapshot: Connection) -> None:
    with database.reading() as live:
        live.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
        databases.migrate(snapshot, databases.revision(live))
        for table in _tables(snapshot):
            snapshot.execute(delete(table))  # a migration may have put rows in
            marks = ", ".join("?" * len(table.columns))
            for rows in _rows(live, table):
                add = f"INSERT INTO {_heading(snapshot, table)} VALUES ({marks})"
                snapshot.exec_driver_sql(add, list(map(tuple, rows)))


def load(snapshot: Connection, database: Database) -> None:
    """In one transaction, tables included: a failure leaves the database as empty as it was."""
    import psycopg

    with database.writing(exclusive=True) as target:
        require_empty(target)
        databases.migrate(target, databases.revision(snapshot))
        tables = _tables(snapshot)
        for table in reversed(tables):
            target.execute(delete(table))
        for table in tables:
            try:
                _copy_in(snapshot, target, table)
            except psycopg.Error as error:
                cause = error.diag.message_primary or error  # the detail would quote the row
                raise BackupError(f"PostgreSQL refused the table {table.name}: {cause}") from None
            _continue_sequences(target, table)
            target.exec_driver_sql(f"ANALYZE {target.dialect.identifier_preparer.format_table(table)}")


def require_empty(target: Connection) -> None:
    if ours := {*metadata.tables, databases.REVISION_TABLE} & set(inspect(target).get_table_names()):
        raise BackupError(
            f"the database is not empty: it has the table {'jobs' if 'jobs' in ours else min(ours)}. "
            "Restore into a new one, on which no pacspress has been started"
        )


def _tables(snapshot: Connection) -> list[Table]:
    """Each after those that it refers to."""
    found = MetaData()
    found.reflect(snapshot)
    return [table for table in found.sorted_tables if table.name != databases.REVISION_TABLE]


def _heading(connection: Connection, table: Table) -> str:
    quote = connection.dialect.identifier_preparer.quote
    return f"{quote(table.name)} ({', '.join(quote(column.name) for column in table.columns)})"


def _rows(connection: Connection, table: Table) -> Iterator[Sequence[Sequence[Any]]]:
    """JSON travels as text, which keeps its `null` apart from SQL's."""
    columns = [cast(each, Text) if isinstance(each.type, JSON) else each for each in table.columns]
    query = select(*columns).order_by(*table.primary_key)
    yield from connection.execute(query.execution_options(yield_per=_BATCH)).partitions()


def _copy_in(snapshot: Connection, target: Connection, table: Table) -> None:
    is_json = [isinstance(column.type, JSON) for column in table.columns]
    driver: Any = target.connection.driver_connection
    with driver.cursor() as cursor, cursor.copy(f"COPY {_heading(target, table)} FROM STDIN") as copy:
        for rows in _rows(snapshot, table):
            for row in rows:
                copy.write_row(list(map(_acceptable, row, is_json)))


def _acceptable(value: object, is_json: bool) -> object:
    """SQLite holds two things that PostgreSQL does not: NUL in text, and NaN or Infinity in JSON."""
    if not isinstance(value, str):
        return value
    if is_json and ("NaN" in value or "Infinity" in value):
        return json.dumps(json.loads(value, parse_constant=lambda _: None))
    return value.replace("\0", "")


def _continue_sequences(target: Connection, table: Table) -> None:
    if (column := table.autoincrement_column) is not None:
        name = target.dialect.identifier_preparer.format_table(table)
        sequence = func.pg_get_serial_sequence(name, column.name)
        target.execute(select(func.setval(sequence, func.coalesce(func.max(column), 0) + 1, False)))
