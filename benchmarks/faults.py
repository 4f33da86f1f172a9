"""A thousand instances through a service whose processes are killed at random. All must arrive whole."""

import argparse
import os
import random
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pydicom
from redis import Redis, RedisError

from benchmarks.markdown import print_table
from tests.archives import Pacs
from tests.instances import picture, write_instance
from tests.services import Running, pacspress, until
from workers.jobs.settings import own_broker_socket

FAULTS = ("worker-1", "worker-2", "a codec", "listener", "delivery", "valkey", "broker wiped", "everything")


def frame(number):
    return picture(1, 256, 256, seed=number)[0]


def send_once_each(service, paths, acknowledged):
    """Like a scanner: what was not acknowledged is sent again, and what was never is."""
    while paths:
        count = service.storescu(*paths[:25], check=False).stderr.count("Store Response (Success)")
        acknowledged += paths[:count]
        paths = paths[count:]
        time.sleep(0.5)


def strike(service, fault):
    if fault == "everything":
        service.kill()
        service.start()
    elif fault == "broker wiped":
        Redis(unix_socket_path=str(own_broker_socket(service.data))).flushall()
    elif fault == "a codec":
        until(lambda: service.child("worker-1").children())[0].kill()
    else:
        service.child(fault).kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    count, chance, faults, acknowledged = arguments.instances, random.Random(arguments.seed), Counter(), []
    with TemporaryDirectory() as name, Pacs() as pacs:
        paths = [write_instance(Path(name, f"{n}.dcm"), frame(n), InstanceNumber=n) for n in range(count)]
        with Running(Path(name, "site"), f'destinations.pacs.url = "{pacs.url}"', workers=2) as service:
            started = time.monotonic()
            scanner = threading.Thread(target=send_once_each, args=(service, paths, acknowledged))
            scanner.start()
            while scanner.is_alive():
                time.sleep(chance.uniform(0.2, 1.5))
                fault = chance.choice(FAULTS)
                with suppress(psutil.NoSuchProcess, RedisError):
                    strike(service, fault)
                    faults[fault] += 1
            with suppress(AssertionError):
                until(lambda: len(pacs.uids) == count, 300)
            seconds, jobs = time.monotonic() - started, service.jobs()
            audit = pacspress("audit", "--data", service.data).stdout.splitlines()[-1]
        wanted = {pydicom.dcmread(path).SOPInstanceUID for path in acknowledged}
    changed = sum(not np.array_equal(each.pixel_array, frame(each.InstanceNumber)) for each in pacs.stored)
    rows = [
        ("Faults", f"{faults.total()}: " + ", ".join(f"{fault} {faults[fault]}" for fault in FAULTS)),
        ("Acknowledged", len(wanted)),
        ("Jobs", len(jobs)),
        ("Lost", len(wanted - pacs.uids)),
        ("Changed", changed),
        ("Delivered twice", len(pacs.stored) - len(pacs.uids)),
        ("Forwarded as they came", sum(job["flag"] == "crashed" for job in jobs)),
        ("`pacspress audit`", audit),
        ("Seconds", f"{seconds:.0f}"),
    ]
    print_table(("Measure", "Result"), rows)
    raise SystemExit(os.EX_OK if wanted == pacs.uids and not changed else 1)


if __name__ == "__main__":
    main()
