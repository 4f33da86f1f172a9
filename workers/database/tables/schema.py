"""What all tables share, and the tables of the store's own: its id, its tokens and its audit log."""

from typing import Any

from sqlalchemy import BigInteger, Column, Double, Index, Integer, MetaData, Table, Text, text

metadata = MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "pk": "pk_%(table_name)s",
    }
)
Serial = BigInteger().with_variant(Integer, "sqlite")


def partial_index(*columns: str, where: str, name: str | None = None) -> Index:
    return Index(name, *columns, sqlite_where=text(where), postgresql_where=text(where))


def lease_columns() -> list[Column[Any]]:
    return [Column("worker", Text), Column("lease", Text), Column("lease_until", Double)]


store = Table("store", metadata, Column("id", Text, primary_key=True))

tokens = Table(
    "tokens",
    metadata,
    Column("name", Text, primary_key=True),
    Column("sha256", Text, nullable=False, unique=True),
    Column("role", Text, nullable=False),
    Column("created_at", Double, nullable=False),
)

sessions = Table(
    "sessions",
    metadata,
    Column("sha256", Text, primary_key=True),
    Column("token_sha256", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
)

audit_log = Table(
    "audit_log",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("at", Double, nullable=False),
    Column("actor", Text, nullable=False),
    Column("address", Text),
    Column("action", Text, nullable=False),
    Column("target", Text, nullable=False, index=True),
)
