"""How long the dashboard's pages take with 100,000 simulated jobs, from a real service over loopback.

python -m benchmarks dashboard [--quick]
"""

import argparse
import statistics
import time
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.markdown import print_table
from tests.support.inputs import job_history, ultrasound_phantom
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.product.services import Running
from workers.catalog.store import Store
from workers.settings.store import StoreSettings

TARGET_MS = 200
REPEATS = 9
LOOP_FRAMES = 60


def pages(jobs):
    middle, cursor = jobs[len(jobs) // 2], len(jobs) // 2
    day = datetime.fromtimestamp(middle["created_at"], UTC).date()
    filters = {
        "no filter": "",
        "halfway through": f"cursor={cursor}",
        "by state": "state=failed",
        "by modality, profile and sender": "state=done&modality=XA&profile=angio&sender=CATHLAB_1",
        "a sender that matches nothing": "state=done&sender=NOBODY",
        "one day": f"from={day}&to={day}",
        "all days up to one": f"to={day}",
        "all days from one": f"from={day}",
        "by delivery, common": "delivery=delivered",
        "by delivery, a backlog": "delivery=pending",
        "by delivery, rare": "delivery=failed",
        "search": f"search={middle['accession_number']}",
    }
    loop = next(job for job in jobs if job["modality"] == "US" and job["state"] == "done")
    return {
        "Overview, 24 hours": "/",
        "Overview, 12 months": "/?period=year",
        **{f"Jobs, {name}": f"/jobs?{query}" for name, query in filters.items()},
        **{f"Studies, {name}": f"/jobs?group=study&{query}" for name, query in filters.items()},
        "A job": f"/jobs/{loop['id']}",
        "Destinations": "/destinations",
    }


def milliseconds(service, path):
    started = time.perf_counter()
    service.get(path)
    return 1000 * (time.perf_counter() - started)


def time_pages(service, jobs):
    rows, api = [], service.child("api")
    for name, path in pages(jobs).items():
        service.get(path)
        before = sum(api.cpu_times()[:2])
        times = [milliseconds(service, path) for _ in range(REPEATS)]
        cpu = 1000 * (sum(api.cpu_times()[:2]) - before) / REPEATS
        rows.append([name, *map(round, (statistics.median(times), max(times), cpu))])
    print_table([f"Page, with {len(jobs):,} simulated jobs", "Median, ms", "Slowest, ms", "CPU, ms"], rows)
    print(f"The slowest median is {max(row[1] for row in rows)} ms; the target is {TARGET_MS} ms.")
    print(f"Exporting them all as CSV takes {milliseconds(service, '/api/v1/jobs.csv') / 1000:.1f} s.\n")


def time_frames(service):
    loop = write_loop(service.folder / "loop.dcm", ultrasound_phantom.echo(LOOP_FRAMES, 480, 640).frames)
    frames = f"/api/v1/jobs/{service.done(service.upload(loop, preset='fast'))['id']}/frames"
    service.get(frames)
    rows, forwards = [], range(1, LOOP_FRAMES + 1)
    for name, view, numbers in (
        ("Original", "original", forwards),
        ("HEVC result, first playing", "result", forwards),
        ("HEVC result, scrubbing backwards", "result", forwards[::-1]),
        ("Difference", "difference", forwards),
    ):
        times = [milliseconds(service, f"{frames}/{number}/{view}") for number in numbers]
        rows.append([name, round(statistics.median(times))])
    print_table(["A frame of a simulated 640 × 480 colour loop", "Median, ms"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10,000 jobs")
    count = 10_000 if parser.parse_args().quick else 100_000
    with TemporaryDirectory() as name:
        folder = Path(name)
        store = Store.open(StoreSettings(data=folder / "data"))
        jobs = job_history.fill(store, count, queued=count // 20)
        config = f'[destinations.{job_history.DESTINATION}]\nurl = "{(folder / "pacs").as_uri()}"'
        with Running(folder, config) as service:
            time_pages(service, jobs)
            time_frames(service)


if __name__ == "__main__":
    main()
