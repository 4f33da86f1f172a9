"""What all tables share."""

from sqlalchemy import (
    BigInteger,
    Index,
    Integer,
    MetaData,
    text,
)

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
