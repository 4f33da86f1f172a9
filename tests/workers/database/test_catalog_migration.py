"""Revision 0010, which makes the catalog from the jobs of release 0.2.0."""

import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from tests.support.inputs import earlier_jobs
from tests.support.inputs.instances import write_instance
from tests.support.peers.servers import postgres
from tests.support.product.services import environment, pacspress
from tests.support.product.stores import new_database, receive
from workers.catalog import damage, resolver
from workers.catalog.store import Store
from workers.database import tables
from workers.database.connection import Database
from workers.settings.store import StoreSettings

KILLED = """
import os, sys
from sqlalchemy import Engine, event
from workers.catalog.store import Store
from workers.settings.store import StoreSettings

commits = []

@event.listens_for(Engine, "before_cursor_execute")
def die(connection, cursor, statement, *_):
    commits.extend([1] * (statement == "COMMIT"))
    if len(commits) == 3:
        os._exit(9)

Store.open(StoreSettings(data=sys.argv[1], database_url=sys.argv[2] or None))
"""


@pytest.fixture(scope="module")
def server():
    with postgres("site", "secret") as port:
        yield f"postgresql://site:secret@127.0.0.1:{port}"


@pytest.fixture(params=["sqlite", "postgresql"])
def settings(request, tmp_path):
    url = new_database(request.getfixturevalue("server")) if request.param == "postgresql" else None
    return StoreSettings(data=tmp_path / "data", database_url=url)


def counts(store, *names):
    with store.database.reading() as connection:
        return [connection.scalar(text(f"SELECT count(*) FROM {name}")) for name in names]


def test_an_upgrade_that_is_killed_again_and_again_goes_on_from_where_it_was(settings, tmp_path):
    earlier_jobs.fill(settings, 21_000)
    url = settings.database_url.get_secret_value() if settings.database_url else ""
    command, kills = [sys.executable, "-c", KILLED, settings.data, url], 0
    while subprocess.run(command, env=environment()).returncode == 9:
        kills += 1
        assert kills < 10, "each run starts from the beginning"
        if kills == 1:
            env = {"PACSPRESS_DATABASE_URL": url} if url else {}
            refused = pacspress(
                "backup", "create", tmp_path / "backup", "--data", settings.data, env=env, status=1
            )
            assert "upgrade was cut short" in refused.stderr
    store = Store.open(settings)
    assert kills > 2
    assert counts(store, "jobs", "deliveries", "index_instances") == [21_000] * 3
    assert counts(store, "instances", "files") == [23_100] * 2
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
    assert receive(store, write_instance(tmp_path / "new.dcm"), ("pacs",)).number > 42_000
    store.database.engine.dispose()


def test_versions_damage_and_files_that_compaction_had_yet_to_delete_are_carried_over(settings):
    earlier_jobs.fill(settings, 10)
    database = Database(settings)
    with database.writing() as connection:
        uid, job, key = connection.execute(
            text("SELECT sop_instance_uid, id, result_file FROM jobs WHERE number = 2")
        ).one()
        for statement in (
            "UPDATE jobs SET sop_instance_uid = :uid WHERE number <= 5",
            "UPDATE jobs SET result_file = NULL WHERE number = 1",
            "UPDATE jobs SET flag = 'uid-conflict' WHERE number = 3",
            "UPDATE jobs SET door = 'trial' WHERE number = 5",
            "INSERT INTO damaged_files VALUES (:key, :job, 'changed', 0)",
            f"""INSERT INTO compactions
            VALUES (:job, 'w', 'l', 0, 0, 0, NULL, '["originals/a/b/c", "{key}"]')""",
        ):
            connection.execute(text(statement), {"uid": uid, "job": job, "key": key})
    database.engine.dispose()
    store = Store.open(settings)
    with store.database.reading() as connection:
        states = [(each.number, each.state) for each in resolver.versions(connection, uid)]
        assert connection.scalars(text("SELECT key FROM deletions")).all() == ["originals/a/b/c"]
    assert states == [(2, "current"), (1, "superseded"), (3, "conflict"), (4, "duplicate")]
    assert [(each.key, each.damage) for each in damage.listed(store)] == [(key, "changed")]
    assert counts(store, "index_instances") == [6]
    store.database.engine.dispose()
