"""Stores in the test's own process whose jobs really run, with the codecs in that process too."""

import pickle
from itertools import count
from unittest import mock

from tests.support.inputs.instances import picture, write_instance
from tests.support.product import stores
from workers.catalog import reading
from workers.catalog.store import Store
from workers.jobs import queries
from workers.sandbox.process import Child, Sandbox
from workers.settings.store import StoreSettings
from workers.tasks.compactor import Compactor
from workers.tasks.compress import Compressor

_SEEDS = count()


def codecs_in_process():
    """A context manager. It spares each sandbox the second that its process takes to start."""

    def call(_, __, function, arguments, options):
        return pickle.loads(pickle.dumps(function))(*arguments, **options)

    return mock.patch.multiple(Child, start=lambda _: None, call=call)


def opened(data, database_url=None, **store):
    """It has no cache unless one is asked for, so that every original is rebuilt."""
    return Store.open(StoreSettings(data=data, database_url=database_url, store={"cache_mb": 0} | store))


def setting(store, **values):
    """The same store after a reload."""
    section = store.settings.store.model_copy(update=values)
    return store.under(store.settings.model_copy(update={"store": section}))


def instance(folder, frames=2, **attributes):
    seed = next(_SEEDS)
    return write_instance(folder / f"{seed}.dcm", picture(frames, 48, 48, seed=seed), **attributes)


def receive(store, source, profile="archive", **route):
    return stores.receive(store, source, profile=profile, **route)


def done(store, source, profile="archive", **route):
    job = receive(store, source, profile, **route)
    compressor = Compressor(store, mock.Mock(), "worker")
    compressor.run(job.id)
    compressor.close(60)
    return now(store, job)


def compact(store):
    """All that is due."""
    compactor = Compactor(store, "worker")
    while compactor.run_next():
        pass


def now(store, job):
    return queries.job(store, job.id)


def original_bytes(store, job):
    with reading.opened_original(store, job.instance, Sandbox()) as path:
        return path.read_bytes()


def files(store):
    """The size of each image on the disk, by name."""
    root = store.disk.root
    return {str(path.relative_to(root)): path.stat().st_size for path in root.glob("*/*/*/*.dcm")}
