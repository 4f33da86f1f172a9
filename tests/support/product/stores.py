"""Small stores in the test's own process, and what they hold."""

import os
import shutil
import tarfile
import uuid
from contextlib import closing, contextmanager
from itertools import count

from sqlalchemy import MetaData, select

from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import ROOT
from tests.workers.jobs.test_store import deliver, finish, receive
from workers.catalog import integrity
from workers.catalog.store import Store
from workers.intake.arrivals import Route
from workers.jobs import queries
from workers.maintenance.backup.restore import restore
from workers.settings.store import StoreSettings

DESTINATIONS = {"a": {"url": "dicom://PACS@127.0.0.1:1"}}
_SEEDS = count()


def settings(data, database_url=None, **retention):
    return StoreSettings(data=data, database_url=database_url, retention=retention, destinations=DESTINATIONS)


def add(store, until="done"):
    """A new instance's job, once it is `queued`, `done` or `delivered`."""
    source = write_instance(store.disk.scratch_path(), picture(1, 8, 8, seed=next(_SEEDS)))
    job = receive(store, source, ("a",))
    source.unlink()
    if until != "queued":
        finish(store, job)
    if until == "delivered":
        deliver(store, "a")
    return queries.job(store, job.id)


def to_a(_):
    return Route("lossless", "lossless", destinations=("a",))


def restored(backup, data, database_url=None, **options):
    """The restored store, opened, with every file checked."""
    restore(settings(data, database_url), backup, to_a, **options)
    store = Store.open(settings(data, database_url))
    assert {finding.condition for finding in integrity.check_all(store)} <= {"intact"}
    return store


def rows(store):
    """Those of every table, but for the audit log's entries of restores."""
    with store.database.reading() as connection:
        (schema := MetaData()).reflect(connection)
        return {
            name: [
                dict(row)
                for row in connection.execute(select(table).order_by(*table.primary_key)).mappings()
                if row.get("action") != "restore-backup"
            ]
            for name, table in schema.tables.items()
        }


def images(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("*/*/*/*")}


def damage(path):
    """One bit, with the size and the modification time kept."""
    before, content = path.stat(), bytearray(path.read_bytes())
    content[-1] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def first_release(folder):
    """A data folder as release 0.1.0 left it when it was killed: four jobs, two masks, and a log."""
    with tarfile.open(ROOT / "tests/releases/0.1.0/data.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    return folder


@contextmanager
def states_at_each_sync(folder, monkeypatch):
    """Gives a list that gains a copy of the folder, as a kill would leave it, whenever anything is synced."""
    states, fsync = [], os.fsync

    def copying_fsync(descriptor):
        states.append(shutil.copytree(folder, folder.with_name(f"{folder.name}-{len(states)}")))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copying_fsync)
        yield states


def new_database(server_url):
    import psycopg

    name = f"test_{uuid.uuid4().hex}"
    with closing(psycopg.connect(f"{server_url}/postgres", autocommit=True)) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return f"{server_url}/{name}"
