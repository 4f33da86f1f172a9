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
from workers import durable
from workers.catalog.records import Channel, FileRole, StoredFile
from workers.catalog.store import Store
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.forwarding.records import Sent
from workers.intake import arrivals
from workers.intake.arrivals import Origin, Route
from workers.jobs import leases, queries
from workers.maintenance import audit
from workers.maintenance.backup.restore import restore
from workers.net.statuses import Action, Response
from workers.pipeline.models.report import Report
from workers.settings.store import StoreSettings
from workers.storage.folder import Folder

DESTINATIONS = {"a": {"url": "dicom://PACS@127.0.0.1:1", "read_back": False}}
_SEEDS = count()


def settings(data, database_url=None, **retention):
    return StoreSettings(data=data, database_url=database_url, retention=retention, destinations=DESTINATIONS)


def open_store(folder, **retention):
    """It has the destinations `a`, `b` and `vault`, and asks the last for commitment."""
    destinations = {name: DESTINATIONS["a"] | {"commitment": name == "vault"} for name in ("a", "b", "vault")}
    return Store.open(StoreSettings(data=folder / "data", retention=retention, destinations=destinations))


def path_of(store, file):
    """Where a stored file is, or was."""
    return store.settings.data / file.key


def receive(store, source, destinations=(), profile="lossless", **route):
    """Takes in a copy of the file, and gives its job."""
    path = shutil.copyfile(source, store.disk.scratch_path())
    with Instance(path) as instance:
        route = Route(profile, profile, destinations=destinations, **route)
        return arrivals.record(store, instance, durable.sha256_of(path), Origin(Channel.REST, "test"), route)


def claim(store, job, worker="worker"):
    """The job with its lease, or None."""
    return next(iter(leases.claim(store, [job.id], worker)), None)


def with_result(store, job, fidelity="lossless"):
    """Stores a few bytes as a claimed job's result, and gives what `leases.finish` takes."""
    (path := store.disk.scratch_path()).write_bytes(b"result")
    key = leases.key_of(job, FileRole.RESULT)
    file = StoredFile(job.number, FileRole.RESULT, key, 6, durable.sha256_of(path), "1")
    store.storage.put(path, key)
    uid = job.instance.sop_instance_uid + ("" if fidelity == "lossless" else ".8")
    report = Report(
        profile="p",
        outcome="compressed",
        fidelity=fidelity,
        result_sop_instance_uid=uid,
        input_bytes=9,
        output_bytes=6,
    )
    return leases.Finished(job, report, file)


def finish(store, job, fidelity="lossless"):
    assert leases.finish(store, [with_result(store, claim(store, job), fidelity)])


def deliver(store, name, fidelity="lossless"):
    """The destination takes what is due."""
    sent = Sent(
        form="result", fidelity=fidelity, sop_class_uid="1", sop_instance_uid="1", transfer_syntax="1"
    )
    for delivery in deliveries.claim(store, name, 10):
        instance, commit_after = (
            queries.job(store, delivery.instance_id).instance,
            0 if name == "vault" else None,
        )
        deliveries.delivered(store, instance, delivery, [sent], Response(Action.STORED), commit_after)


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


def to_a(*found):
    """Takes in what a restore finds with no job, for the destination `a`."""
    return arrivals.record_found(lambda _: Route("lossless", "lossless", destinations=("a",)), *found)


def restored(backup, data, database_url=None, **options):
    """The restored store, opened, with every file checked."""
    restore(settings(data, database_url), backup, to_a, **options)
    store = Store.open(settings(data, database_url))
    assert {finding.condition for finding in audit.check_all(store)} <= {"intact"}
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


def jobs_with_files(data):
    """The ids in the names of the stored files. They may be deleted meanwhile."""
    listed = (each for kind in ("originals", "results") for each in Folder(data).list(kind))
    return {each.key.rpartition("/")[2][:32] for each in listed}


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
