"""How long the database of release 0.2.0 takes to upgrade, on SQLite and on PostgreSQL."""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.inputs import earlier_jobs
from tests.support.peers.servers import postgres
from workers.catalog.store import Store
from workers.settings.store import StoreSettings


def seconds(jobs, database_url=None):
    with TemporaryDirectory() as folder:
        settings = StoreSettings(data=Path(folder), database_url=database_url)
        earlier_jobs.fill(settings, jobs)
        started = time.monotonic()
        Store.open(settings).database.engine.dispose()
        return time.monotonic() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1_000_000)
    jobs = parser.parse_args().jobs
    print(f"SQLite: {seconds(jobs):.0f} s for {jobs:,} jobs")
    with postgres("site", "secret") as port:
        url = f"postgresql://site:secret@127.0.0.1:{port}/site"
        print(f"PostgreSQL: {seconds(jobs, url):.0f} s for {jobs:,} jobs")


if __name__ == "__main__":
    main()
