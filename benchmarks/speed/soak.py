"""Many small instances through a gateway that reads back and deletes: rate, memory, open files and disk."""

import argparse
import multiprocessing
import os
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from sqlalchemy import create_engine, text

from benchmarks.markdown import print_table
from benchmarks.speed import workloads
from tests.support.inputs.instances import write_instance
from tests.support.peers.installed import free_port
from tests.support.peers.scanner import scanner_for, unchanged
from tests.support.peers.servers import orthanc, postgres, redis_server
from tests.support.product.services import PACSPRESS, Client, environment, pacspress, until

MAX_UNDELIVERED = 300
"""The senders wait at this many, so that the rate is that of the whole way and no backlog builds up."""
STUDY_INSTANCES = 200
ORTHANC = {"SyncStorageArea": False, "DicomAlwaysAllowGet": True, "MaximumPatientCount": 100}
"""Each study is a patient's, so that Orthanc drops the oldest and its disk stays bounded."""
ROLES = {
    "sqlite": ["serve --workers 2"],
    "postgresql": ["api", "listen", "worker --queues stills,video --workers 2", "worker --queues delivery"],
}


def uid(level, number):
    return f"2.25.{level}{number:020}"


def send(service, template, numbers, delivered):
    """Copies of one file, with UIDs of the same length put in."""
    content, path = template.read_bytes(), template.with_name(f"{numbers[0]}.dcm")
    file = unchanged(template)
    with closing(scanner_for(service)) as scanner:
        for number in numbers:
            while number > delivered.value + MAX_UNDELIVERED:
                time.sleep(0.05)
            copy = content
            for level, value in enumerate((number // STUDY_INSTANCES, number // STUDY_INSTANCES, number), 1):
                copy = copy.replace(uid(level, 0).encode(), uid(level, value).encode())
            path.write_bytes(copy)
            answer = scanner.send(replace(file, path=path, sop_instance_uid=uid(3, number)))
            if answer.status != "0000":
                raise SystemExit(f"an instance was refused: {answer.cause}")


@contextmanager
def gateway(folder, database):
    """As `init gateway` sets it up, with retention of files and of jobs at once. The PACS is Orthanc."""
    with ExitStack() as running:
        service = Client(free_port(), free_port(), folder / "pacspress-data")
        file, pacs = folder / "pacspress.toml", running.enter_context(orthanc(folder / "pacs", **ORTHANC))
        pacspress(
            "init", "gateway", "--pacs", f"dicom://ORTHANC@127.0.0.1:{pacs.dicom_port}", "--config", file
        )
        file.write_text(file.read_text().replace("results_days = 7", "jobs_days = 0\nresults_days = 0"))
        settings = {"CONFIG": file, "HTTP_PORT": service.http_port, "DICOM_PORT": service.dicom_port}
        service.database_bytes = lambda: folder_bytes(folder / "pacspress-data", "jobs.db*")
        if database == "postgresql":
            address = f"site:secret@127.0.0.1:{running.enter_context(postgres('site', 'secret'))}/site"
            running.enter_context(redis_server(broker := free_port()))
            settings |= {
                "DATABASE_URL": f"postgresql://{address}",
                "BROKER_URL": f"redis://127.0.0.1:{broker}",
            }
            connection = running.enter_context(create_engine(f"postgresql+psycopg://{address}").connect())
            connection.execution_options(isolation_level="AUTOCOMMIT")
            service.database_bytes = lambda: connection.scalar(text("SELECT pg_database_size('site')"))
        env = environment(**{f"PACSPRESS_{name}": str(value) for name, value in settings.items()})
        log, service.roles = running.enter_context((folder / "log").open("wb")), []
        for role in ROLES[database]:
            process = running.enter_context(
                subprocess.Popen([*PACSPRESS, *role.split()], env=env, stdout=log, stderr=log)
            )
            running.callback(process.terminate)
            service.roles.append(psutil.Process(process.pid))
        until(service.is_ready)
        yield service


def folder_bytes(folder, pattern):
    total = 0
    with suppress(OSError):  # retention removes empty folders
        for path in folder.rglob(pattern):
            with suppress(OSError):
                total += path.stat().st_size
    return total


def originals(folder):
    """The instances that retention has not deleted yet. If it keeps up, they do not grow in number."""
    return sum(len(names) for _, _, names in os.walk(folder / "pacspress-data" / "originals"))


def usage(service):
    """Megabytes of memory, open files and CPU seconds, of all the service's processes."""
    processes = [each for role in service.roles for each in (role, *role.children(recursive=True))]
    return (
        sum(each.memory_full_info().pss for each in processes) / 1e6,
        sum(each.num_fds() for each in processes),
        sum(sum(each.cpu_times()[:2]) for each in processes),
    )


def soak(folder, database, count, side):
    frames, bits = workloads.real_run()
    middle = slice(512 - side // 2, 512 + side // 2)
    uids = {f"{name}InstanceUID": uid(level, 0) for level, name in enumerate(("Study", "Series", "SOP"), 1)}
    uids["PatientID"] = uid(1, 0)
    template = write_instance(folder / "template.dcm", frames[:1, middle, middle], BitsStored=bits, **uids)
    forking, rows = multiprocessing.get_context("fork"), []
    delivered = forking.Value("q", 0)
    with gateway(folder, database) as service:
        senders = [
            forking.Process(target=send, args=(service, template, range(n, count, 2), delivered), daemon=True)
            for n in range(2)
        ]
        since, before, cpu_before = time.monotonic(), 0, usage(service)[2]
        for sender in senders:
            sender.start()
        for tenth in range(1, 11):
            images = []
            while delivered.value < tenth * count // 10:
                if any(sender.exitcode for sender in senders):
                    raise SystemExit("a sender failed")
                time.sleep(0.5)
                delivered.value = service.get("/api/v1/destinations").json()["destinations"][0]["delivered"]
                if int(time.monotonic() * 2) % 7 == 0:
                    images.append(folder_bytes(folder / "pacspress-data", "*.dcm"))
            (memory, files, cpu), done = usage(service), delivered.value - before
            figures = (done / (time.monotonic() - since), 1000 * (cpu - cpu_before) / done, memory, files)
            disk = (max(images, default=0) / 1e6, service.database_bytes() / 1e6)
            undeleted = originals(folder)
            rows.append((tenth, *(f"{each:.1f}".removesuffix(".0") for each in (*figures, *disk)), undeleted))
            since, before, cpu_before = time.monotonic(), delivered.value, cpu
        with suppress(AssertionError):
            until(lambda: time.sleep(0.5) or not originals(folder), 600)
        ending = (originals(folder), f"{time.monotonic() - since:.0f}")
    return rows, ending


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=100_000)
    parser.add_argument("--side", type=int, default=256, help="of an image, in pixels")
    parser.add_argument("--database", choices=ROLES, default="sqlite")
    arguments = parser.parse_args()
    with TemporaryDirectory() as name:
        rows, ending = soak(Path(name), arguments.database, arguments.instances, arguments.side)
    headings = ("Tenth", "Instances a second", "CPU, ms each", "Memory, MB", "Open files")
    print_table((*headings, "Images at most, MB", "Database, MB", "Not yet deleted"), rows)
    print_table(("Left at the end", "Seconds after the last delivery"), [ending])


if __name__ == "__main__":
    main()
