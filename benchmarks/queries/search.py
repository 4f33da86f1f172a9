"""How long QIDO-RS and C-FIND take among 100,000 small simulated instances, beside Orthanc, over loopback.

python -m benchmarks search [--instances N] [--no-orthanc]

Orthanc is sent every instance. Ours takes in the first of each series, and copies its rows for the others.
"""

import argparse
import random
import statistics
import time
import uuid
from contextlib import ExitStack
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from sqlalchemy import func, insert, select, update

from benchmarks.markdown import print_table
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers import installed
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running
from workers import durable
from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.database.tables import files, index_instances, instances, jobs
from workers.dicom.instance import Instance
from workers.intake import arrivals
from workers.intake.arrivals import Origin, Route
from workers.settings.store import StoreSettings

REPEATS = 7
SERIES, INSTANCES = 2, 10
"""In a study, and in a series."""
CONFIG = 'store.index_patients = true\npeers.ws = { url = "dicom://FINDSCU@127.0.0.1:1", may = ["find"] }'
SEARCHES = {
    "By patient ID": "PatientID=P0000042",
    "By accession number": "AccessionNumber=A0000042",
    "By name, with a wildcard": "PatientName=kalomi*",
    "By part of a name": "PatientName=*omiru*",
    "By month and modality": "StudyDate=20240301-20240331&ModalitiesInStudy=CT",
    "A viewer's first page": "limit=101&includefield=00081030,00080060",
    "A page halfway through": "limit=101&offset={half}",
}
_SYLLABLES = ("ka", "lo", "mi", "ru", "ten", "so", "va")


def uid(*numbers):
    """All of one length, so that one can be put in another's place."""
    return ".".join(["2.25", *(str(10**6 + number) for number in numbers)])


def first_instances(folder, studies):
    """The file of each series' first instance, with its study's and its own number."""
    marks = {
        "PatientName": "N" * 24,
        "PatientID": "P" * 8,
        "AccessionNumber": "A" * 8,
        "StudyDate": "19000101",
    }
    marks |= {
        "Modality": "ZZ",
        "SOPInstanceUID": uid(0, 0, 0),
        "SeriesInstanceUID": uid(0, 0),
        "StudyInstanceUID": uid(0),
    }
    template = write_instance(folder / "template.dcm", picture(1, 8, 8) * 0, **marks).read_bytes()
    for study in range(1, studies + 1):
        patient, dice = study // 2, random.Random(study)
        name = "^".join(
            "".join(random.Random(2 * patient + n).choices(_SYLLABLES, k=3)).title() for n in (0, 1)
        )
        day, modality = (
            date(2023, 1, 1) + timedelta(dice.randrange(730)),
            dice.choice(["CT", "MR", "US", "XA"]),
        )
        for series in range(SERIES):
            values = [name.ljust(24), f"P{patient:07}", f"A{study:07}", f"{day:%Y%m%d}", modality]
            values += [uid(study, series, 0), uid(study, series), uid(study)]
            content = template
            for mark, value in zip(marks.values(), values, strict=True):
                content = content.replace(mark.encode(), value.encode())
            yield content, study, series


def fill_ours(folder, studies):
    store = Store.open(StoreSettings(data=folder / "data", store={"index_patients": True}))
    for content, _, _ in first_instances(folder, studies):
        (path := store.disk.scratch_path()).write_bytes(content)
        with Instance(path) as instance:
            origin, route = Origin(Channel.DICOM, "SCANNER"), Route("lossless", "lossless")
            arrivals.record(store, instance, durable.sha256_of(path), origin, route)
    with store.database.writing() as connection:
        connection.execute(update(jobs).values(state="done", finished_at=time.time()))
        tables = (instances, jobs, files, index_instances)
        firsts = [
            connection.execute(select(each).order_by(*each.primary_key)).mappings().all() for each in tables
        ]
        for number in range(1, INSTANCES):
            last, copies = connection.scalar(select(func.max(instances.c.number))), []
            for at, (first, job, file, entry) in enumerate(zip(*firsts, strict=True), last + 1):
                own, its_uid = (
                    {"number": at, "id": uuid.uuid4().hex},
                    f"{first['sop_instance_uid'][:-1]}{number}",
                )
                copies.append(
                    (
                        {**first, **own, "sop_instance_uid": its_uid},
                        {**job, **own},
                        {**file, "instance": at},
                        {**entry, "instance": at},
                    )
                )
            for table, its_rows in zip(tables, zip(*copies, strict=True), strict=True):
                connection.execute(insert(table), its_rows)
    store.database.engine.dispose()


def fill_orthanc(folder, studies, client):
    for content, study, series in first_instances(folder, studies):
        for number in range(INSTANCES):
            own = content.replace(uid(study, series, 0).encode(), uid(study, series, number).encode())
            client.post("/instances", content=own).raise_for_status()


def measured(ask, process):
    """The matches, the median in milliseconds, and the server's mean CPU time."""
    matches, before, times = ask(), sum(process.cpu_times()[:2]), []
    for _ in range(REPEATS):
        started = time.perf_counter()
        ask()
        times.append(time.perf_counter() - started)
    cpu = (sum(process.cpu_times()[:2]) - before) / REPEATS
    return matches, round(1000 * statistics.median(times)), round(1000 * cpu)


def qido(client, query):
    answer = client.get(f"/dicom-web/studies?{query}").raise_for_status()
    return len(answer.json()) if answer.content else 0


def c_find(port):
    keys = "QueryRetrieveLevel=STUDY PatientName=kalomi* StudyInstanceUID StudyDate ModalitiesInStudy"
    flags = [word for key in (*keys.split(), "NumberOfStudyRelatedInstances") for word in ("-k", key)]
    done = installed.run("findscu", "-S", *flags, "127.0.0.1", port)
    return (done.stdout + done.stderr).count("Find Response")


def rows(servers, studies):
    for name, query in SEARCHES.items():
        asked = query.format(half=studies // 2)
        yield [name, *(n for web, _, api, _ in servers for n in measured(lambda: qido(web, asked), api))]  # noqa: B023
    yield [
        "By name, with `findscu`",
        *(n for _, port, _, listener in servers for n in measured(lambda: c_find(port), listener)),  # noqa: B023
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=100_000)
    parser.add_argument("--no-orthanc", action="store_true")
    given = parser.parse_args()
    studies = given.instances // (SERIES * INSTANCES)
    with TemporaryDirectory() as name, ExitStack() as running:
        folder, header = Path(name), ["Matches", "Median, ms", "CPU, ms"]
        fill_ours(folder, studies)
        ours = running.enter_context(Running(folder, CONFIG))
        servers = [(ours.http, ours.dicom_port, ours.child("api"), ours.child("listener"))]
        if not given.no_orthanc:
            settings = {"SyncStorageArea": False, "DicomAlwaysAllowFind": True}
            theirs = running.enter_context(orthanc(folder / "orthanc", **settings))
            fill_orthanc(folder, studies, theirs)
            process = next(each for each in psutil.Process().children() if each.name() == "Orthanc")
            servers.append((theirs, theirs.dicom_port, process, process))
            header += ["Orthanc: matches", "Median, ms", "CPU, ms"]
        print_table(
            [f"Studies among {given.instances:,} instances, in {studies:,} studies", *header],
            rows(servers, studies),
        )


if __name__ == "__main__":
    main()
