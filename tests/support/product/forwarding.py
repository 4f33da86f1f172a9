"""A real store and forwarder in the test's own process, which start faster than a whole service."""

import time
from contextlib import contextmanager

from sqlalchemy import func, select

from tests.support.product.services import until
from tests.support.product.stores import claim, path_of, receive
from workers.catalog.records import FileRole
from workers.catalog.store import Store
from workers.database import tables
from workers.forwarding import deliveries
from workers.jobs import leases, queries, replacements
from workers.maintenance import retention
from workers.pipeline import profiles, run
from workers.settings.store import StoreSettings
from workers.tasks.forwarders import Forwarders


class Gateway:
    """One destination, `pacs`, and a retention rule that deletes all that it may.

    Only a folder is read back unless `read_back` is given, since most scripted servers give nothing back.
    """

    def __init__(self, folder, url, **destination):
        usual = {"url": url, "retry_max_seconds": 1, "read_back": url.startswith("file")}
        destinations = {"pacs": usual | destination}
        settings = StoreSettings(
            data=folder / "data", retention={"results_days": 0}, destinations=destinations
        )
        self.store = Store.open(settings)
        self.forwarders = Forwarders(self.store, ["pacs"])

    def add(self, source, profile="lossless", **options):
        """Takes the file in and compresses it. Gives the job."""
        store, output = self.store, self.store.disk.scratch_path()
        job, result = claim(store, receive(store, source, ("pacs",), profile)), None
        report = run.compress_file(
            path_of(store, job.instance.original), output, profiles.recipe(profile, options)
        )
        if report.outcome != "kept":
            result = replacements.described(
                job, FileRole.RESULT, output, leases.key_of(job, FileRole.RESULT), report
            )
            store.storage.put(output, result.key)
        leases.finish(store, [leases.Finished(job, report, result)])
        self.forwarders.wake(by_hand=False)
        return queries.job(store, job.id)

    def delivery(self, job):
        return deliveries.of_instances(self.store, [job.id])[job.id][0]

    def when(self, job, condition):
        return until(lambda: condition(now := self.delivery(job)) and now)

    def settled(self, job):
        return self.when(job, lambda now: now.state != "pending")

    def tried(self, job):
        return self.when(job, lambda now: now.attempts)

    def deletes(self, job):
        started = time.time()
        retention.apply(self.store)
        until(lambda: not self._is_reading(started))
        retention.apply(self.store)
        return queries.job(self.store, job.id).instance.original is None

    def _is_reading(self, since):
        """Whether a copy that retention has asked for has not been tried since then."""
        table = tables.deliveries.c
        untried = (table.read_back_due_at <= time.time(), func.coalesce(table.read_back_at, 0) < since)
        with self.store.database.reading() as connection:
            is_unreachable = connection.scalar(select(tables.destinations.c.error))
            return not is_unreachable and connection.scalar(select(func.count()).where(*untried))


@contextmanager
def gateway(folder, url, **destination):
    made = Gateway(folder, url, **destination)
    made.forwarders.start()
    try:
        yield made
    finally:
        made.forwarders.ask_to_stop()
        made.forwarders.give_back(time.monotonic() + 3)
