import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from tests.support.product.stores import open_store
from workers.database import tables
from workers.database.connection import DatabaseError


def test_the_migrations_make_exactly_the_tables_that_the_code_uses(tmp_path):
    with open_store(tmp_path).database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_database_from_a_later_release_is_refused(tmp_path):
    with open_store(tmp_path).database.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(DatabaseError, match="newer pacspress"):
        open_store(tmp_path)
