"""A real store and forwarder in the test's own process, which start faster than a whole service."""

import shutil
import time
from contextlib import contextmanager

from tests.support.product.services import until
from workers import durable
from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.dicom.instance import Instance
from workers.intake import arrivals
from workers.intake.arrivals import Origin, Route
from workers.jobs import leases, queries
from workers.maintenance import retention
from workers.pipeline import profiles, run
from workers.settings.store import StoreSettings
from workers.tasks.forwarders import Forwarders


class Gateway:
    """One destination, `pacs`, and a retention rule that deletes all that it may."""

    def __init__(self, folder, url, **destination):
        destinations = {"pacs": {"url": url, "retry_max_seconds": 1} | destination}
        settings = StoreSettings(
            data=folder / "data", retention={"results_days": 0}, destinations=destinations
        )
        self.store = Store.open(settings)
        self.forwarders = Forwarders(self.store, ["pacs"])

    def add(self, source, profile="lossless", **options):
        """Takes the file in and compresses it. Gives the job."""
        store, path = self.store, self.store.disk.scratch_path()
        shutil.copyfile(source, path)
        with Instance(path) as instance:
            route = Route(profile, profile, destinations=("pacs",))
            job = arrivals.record(
                store, instance, durable.sha256_of(path), Origin(Channel.REST, "test"), route
            )
        job, result = leases.claim(store, job.id, "worker"), store.disk.scratch_path()
        report = run.compress_file(
            store.disk.path(job.original_file), result, profiles.recipe(profile, options)
        )
        name = (
            job.original_file
            if report.outcome == "kept"
            else store.disk.keep(result, "results", f"{job.id}.dcm")
        )
        leases.finish(store, job, report, leases.ResultFiles(name, durable.sha256_of(store.disk.path(name))))
        self.forwarders.wake(by_hand=False)
        return queries.job(store, job.id)

    def delivery(self, job):
        return queries.deliveries_of(self.store, [job.id])[job.id][0]

    def when(self, job, condition):
        return until(lambda: condition(now := self.delivery(job)) and now)

    def settled(self, job):
        return self.when(job, lambda now: now.state != "pending")

    def tried(self, job):
        return self.when(job, lambda now: now.attempts)

    def deletes(self, job):
        retention.apply(self.store)
        return queries.job(self.store, job.id).original_file is None


@contextmanager
def gateway(folder, url, **destination):
    made = Gateway(folder, url, **destination)
    made.forwarders.start()
    try:
        yield made
    finally:
        made.forwarders.ask_to_stop()
        made.forwarders.give_back(time.monotonic() + 3)
