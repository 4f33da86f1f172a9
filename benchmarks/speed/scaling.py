"""How the service's time and memory grow with size, count and workers, and what one job costs."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.markdown import print_table
from benchmarks.speed import workloads
from benchmarks.speed.workloads import through_pacspress
from tests.support.peers.installed import free_port
from tests.support.peers.servers import redis_server
from workers.catalog.records import Channel, FileRole, StoredFile
from workers.catalog.store import Store
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.intake import arrivals
from workers.intake.arrivals import Route
from workers.jobs import leases, queries
from workers.net.statuses import Action, Response
from workers.pipeline.models.report import Report
from workers.settings.store import StoreSettings
from workers.tasks import broker


def growth(folder, stills):
    frames, bits = workloads.real_run()

    def one_run(repeats):
        path = workloads.write_instance(
            folder / "long.dcm", np.tile(frames, (repeats, 1, 1)), BitsStored=bits
        )
        return workloads.Workload([path], stills.warm_up, frames)

    runs, rows = workloads.runs(folder), []
    for name, make, workers in (
        ("One run of 50 frames", lambda: one_run(10), 2),
        ("One run of 500 frames", lambda: one_run(100), 2),
        ("200 small instances", lambda: stills.first(200), 2),
        ("2,000 small instances", lambda: stills, 2),
        ("40 runs, one worker", lambda: runs, 1),
        ("40 runs, two workers", lambda: runs, 2),
    ):
        load = make()
        timing = through_pacspress(load, workers=workers, watch=True)
        rows.append(
            (name, f"{load.megabytes:,.0f}", f"{timing.finished:.2f}", f"{timing.peak_megabytes:.0f}")
        )
    print_table(("Sent", "MB", "Seconds until verified", "Peak memory of all processes, MB"), rows)
    backlog = [(workers, f"{workloads.backlog_seconds(runs, workers):.2f}") for workers in (1, 2)]
    print_table(("Workers", "Seconds for 40 runs that already wait"), backlog)


def each(items, step):
    """The results, and the milliseconds that a step took."""
    started = time.perf_counter()
    results = [step(item) for item in items]
    return results, f"{(time.perf_counter() - started) / len(results) * 1000:.2f}"


def costs(folder, stills):
    port = free_port()
    pacs = {"pacs": {"url": f"dicom://PACS@127.0.0.1:{free_port()}"}}
    settings = StoreSettings(
        data=folder / "data", broker_url=f"redis://127.0.0.1:{port}/0", destinations=pacs
    )
    store, route = Store.open(settings), Route("lossless", "lossless", destinations=("pacs",))
    origin, content = arrivals.Origin(Channel.DICOM, "SCANNER"), stills.paths[0].read_bytes()
    report = Report(
        profile="lossless", outcome="compressed", fidelity="lossless", input_bytes=2, output_bytes=1
    )

    def write(number):
        store.disk.scratch.joinpath("file").write_bytes(content)
        store.storage.put(store.disk.scratch / "file", f"probe/{number}")

    def record(path):
        with Instance(path) as instance:
            return arrivals.record(store, instance, path.name, origin, route)

    def finish(job):
        result = StoredFile(job.number, FileRole.RESULT, leases.key_of(job, FileRole.RESULT), 1, "0" * 64)
        leases.finish(store, [leases.Finished(job, report, result)])

    def deliver(_):
        for delivery in deliveries.claim(store, "pacs", 1):
            deliveries.delivered(
                store,
                queries.job(store, delivery.instance_id).instance,
                delivery,
                [],
                Response(Action.STORED, "0000"),
            )

    _, disk = each(range(len(stills.paths)), write)
    jobs, recording = each(stills.paths, record)
    jobs, claiming = each(jobs, lambda job: leases.claim(store, [job.id], "worker")[0])
    _, finishing = each(jobs, finish)
    _, delivering = each(jobs, deliver)
    with redis_server(port), broker.celery_app(settings).producer_or_acquire() as producer:
        app = broker.celery_app(settings)
        _, publishing = each(
            jobs, lambda job: app.send_task(broker.COMPRESS, [job.id], queue="q", producer=producer)
        )
        message = broker.client(settings).memory_usage("q", samples=0) // len(jobs)
    store.database.engine.dispose()
    rows = [
        ("Disk: write and sync a 0.5 MB file and its folder", disk),
        ("Database: record the job, with syncing the folder", recording),
        ("Database: claim it", claiming),
        ("Database: record its result", finishing),
        ("Database: claim and settle one delivery", delivering),
        ("Broker: publish its message", publishing),
    ]
    print_table(("Step of a job", "Milliseconds"), rows)
    stored = (settings.data / "jobs.db").stat().st_size // len(jobs)
    print(f"A job takes {stored:,} bytes in the database, and {message:,} in the broker while it waits.\n")


def main():
    with TemporaryDirectory() as name:
        stills = workloads.stills(Path(name))
        growth(Path(name), stills)
        costs(Path(name), stills)


if __name__ == "__main__":
    main()
