"""Instances into an archive whose files are damaged and whose processes are killed, at random.

No instance may be served wrong, and each that still has a sound copy anywhere must be whole at the end.
"""

import argparse
import io
import random
import subprocess
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

import httpx
import psutil
import pydicom

from benchmarks.markdown import print_table
from tests.support.peers.dicomweb import get
from tests.support.product.archive import FOLDERS, SYNTAXES, Archive, image, in_syntax
from tests.support.product.damage import damaged_jobs, delete, flip, has_sound_files, sound_files
from tests.support.product.protocols import data_sets_in, facts_of, instance_path
from tests.support.product.services import PACSPRESS, environment, pacspress

KILLS = ("worker-1", "worker-2", "listener", "api", "everything")
DAMAGED_SHARE, LEAST_DAMAGED = 0.04, 20
STUDY_SIZE = 100
PATIENCE_SECONDS = 60
"""How long nothing may move before the benchmark stops waiting."""


class Copy(StrEnum):
    """Where a damaged instance still has a sound copy."""

    BACKUP = "in the backup"
    OTHER_FILE = "in its other file"
    SENDER = "at its sender"
    NOWHERE = "nowhere"


def instance(number):
    study = number // STUDY_SIZE + 1
    uids = {"StudyInstanceUID": f"2.25.{study}", "SeriesInstanceUID": f"2.25.{study}.1"}
    patient = {"PatientID": f"ID{study}", "PatientName": f"Family{study}^Given"}
    return image(number, frames=1, size=48, SOPInstanceUID=f"2.25.{study}.1.{number + 1}", **uids | patient)


def plan(count, chance):
    """Return the numbers of the instances to damage, by where their sound copy is.

    The backup has the first tenth. The next instances come while compaction is off, so they have two files.
    """
    each, backed_up = max(LEAST_DAMAGED, int(count * DAMAGED_SHARE)) // len(Copy), count // 10
    later = chance.sample(range(backed_up + each, count), 2 * each)
    return {
        Copy.BACKUP: chance.sample(range(backed_up), each),
        Copy.OTHER_FILE: list(range(backed_up, backed_up + each)),
        Copy.SENDER: later[:each],
        Copy.NOWHERE: later[each:],
    }


def wait_for_none(remaining):
    """Wait until `remaining` gives a false value, or its value has stopped changing."""
    last, moved_at = None, time.monotonic()
    while (now := remaining()) and time.monotonic() - moved_at < PATIENCE_SECONDS:
        if now != last:
            last, moved_at = now, time.monotonic()
        time.sleep(0.5)


class Run:
    def __init__(self, archive, seed):
        self.archive, self.seed, self.chance = archive, seed, random.Random(seed)
        self.unsent, self.to_damage = deque(), {}
        self.acknowledged, self.wrong, self.faults = set(), set(), Counter()
        self.kill_at = 0

    def send_for_ever(self):
        """Send as a scanner does: again and again, until the instance is acknowledged."""
        contexts = [(instance(0).SOPClassUID, syntax) for syntax in SYNTAXES.values()]
        while True:
            if self.unsent:
                with suppress(ConnectionError, RuntimeError, AttributeError):  # the listener was killed
                    self._send(contexts)
            time.sleep(0.2)

    def _send(self, contexts):
        with self.archive.association(contexts) as association:
            while self.unsent:
                number, syntax = self.unsent[0]
                if association.send_c_store(in_syntax(instance(number), syntax)).get("Status") != 0:
                    return
                self.acknowledged.add(number)
                self.unsent.popleft()

    def take_in(self, numbers):
        """Send the instances, with faults, until all are stored and the damage that is due has been done."""
        self.unsent.extend((number, "explicit") for number in numbers)
        self.strike_until_none(lambda: len(self.to_damage) + len(self.unsent))

    def strike_until_none(self, remaining):
        def strike():
            try:
                self._damage_what_is_stored()
                self._kill_when_due()
                return remaining()
            except httpx.TransportError:  # the API was killed
                return -1

        wait_for_none(strike)

    def _kill_when_due(self):
        if time.monotonic() < self.kill_at:
            return
        name = self.chance.choice(KILLS)
        if name == "everything":
            self.archive.kill()
            self.archive.start()
        else:
            with suppress(psutil.NoSuchProcess):
                self.archive.child(name).kill()
        self.faults["kills"] += 1
        self.kill_at = time.monotonic() + self.chance.uniform(5, 25)

    def _damage_what_is_stored(self):
        for number in sorted(set(self.to_damage) & self.acknowledged):
            (job,) = self.archive.jobs_of(instance(number))
            if job["state"] != "done":
                return
            self._damage(number, job)

    def _damage(self, number, job):
        chance = random.Random(f"{self.seed} {number}")
        files = list(sound_files(self.archive, job).values())
        copy = self.to_damage.pop(number)
        for path in [chance.choice(files)] if copy is Copy.OTHER_FILE else files:
            with suppress(FileNotFoundError):  # compaction has just dropped the original
                if chance.random() < 0.3:
                    delete(path)
                    self.faults["deleted files"] += 1
                else:
                    flip(path, chance.randrange(path.stat().st_size), chance.randrange(8))
                    self.faults["flipped bits"] += 1
        try:
            if chance.random() < 0.5:  # the other half of the damage stays unnoticed
                self.is_served(number, in_parts=True)
        finally:
            if copy is Copy.SENDER:
                self.unsent.insert(min(1, len(self.unsent)), (number, chance.choice(list(SYNTAXES))))

    def is_served(self, number, in_parts):
        """Retrieve an instance, `in_parts` its metadata and frame too. Note it if any answer is wrong."""
        sent = instance(number)
        checks = [("", "application/dicom", _is_the_file)]
        checks += [
            ("/metadata", "*/*", _is_the_metadata),
            ("/frames/1", "application/octet-stream", _is_the_frame),
        ] * in_parts
        answers = [
            (get(self.archive, instance_path(sent) + path, kind), check) for path, kind, check in checks
        ]
        if not all(_holds(check, answer, sent) for answer, check in answers if answer.is_success):
            self.wrong.add(number)
            return False
        return all(answer.status_code == 200 for answer, _ in answers)


def _holds(check, answer, sent):
    try:
        return check(answer, sent)
    except Exception:  # noqa: BLE001 - an answer that cannot be read is a wrong one
        return False


def _has_the_attributes(served, sent):
    return all(served.get(each.tag) == each for each in sent if each.keyword != "PixelData")


def _is_the_file(answer, sent):
    served = pydicom.dcmread(io.BytesIO(answer.content))
    return facts_of(served) == facts_of(sent) and _has_the_attributes(served, sent)


def _is_the_metadata(answer, sent):
    (served,) = data_sets_in(answer)
    return _has_the_attributes(served, sent)


def _is_the_frame(answer, sent):
    return answer.content == sent.PixelData


def unfinished(archive):
    """Return False once all jobs are done and compacted, and until then a value that changes as they go."""
    waiting = archive.get("/api/v1/overview").json()["compaction"]["waiting"]
    newest = [
        archive.get("/api/v1/jobs", state=state, limit=1).json()["jobs"] for state in ("queued", "running")
    ]
    return any([waiting, *newest]) and (waiting, [job["id"] for jobs in newest for job in jobs])


def stray_files(archive, jobs):
    """Count the files that belong to no job, or are more than their job needs."""
    needed = {("result", job["id"]) for job in jobs if job["outcome"] != "kept"}
    needed |= {("original", job["id"]) for job in jobs if job["compaction"] != "compacted"}
    found = [
        (role, path.name[: len(jobs[0]["id"])])
        for role, folder in FOLDERS.items()
        for path in archive.data.glob(f"{folder}/*/*/*")
    ]
    return len(found) - len(needed & set(found))


def suffer(run, victims, count, backup):
    """Store the instances, with all the faults, and then repair from the backup."""
    archive, two_files = run.archive, victims[Copy.OTHER_FILE]
    store = ["--config", archive.config, "--data", archive.data]
    run.take_in(range(two_files[0]))
    run.strike_until_none(lambda: unfinished(archive))
    pacspress("backup", "create", backup, *store)
    archive.set_compaction(False)
    run.to_damage |= dict.fromkeys(two_files, Copy.OTHER_FILE)
    run.take_in(two_files)
    archive.set_compaction(True)
    run.to_damage |= {n: copy for copy in (Copy.BACKUP, Copy.SENDER, Copy.NOWHERE) for n in victims[copy]}
    run.take_in(range(two_files[-1] + 1, count))
    run.strike_until_none(lambda: unfinished(archive))
    command = [*PACSPRESS, "audit", *store, "--no-rebuild", "--repair-from", backup]
    audit = subprocess.run(command, capture_output=True, text=True, env=environment())
    wait_for_none(lambda: max(0, len(damaged_jobs(archive)) - len(victims[Copy.NOWHERE])))
    return (audit.stdout + audit.stderr).strip().splitlines()[-1]


def measure(run, victims, count):
    """Read every instance. Return the table's rows, and whether the archive did all that it must."""
    archive, damaged = run.archive, {number for numbers in victims.values() for number in numbers}
    with ThreadPoolExecutor(3) as readers:
        answers = readers.map(lambda number: run.is_served(number, number in damaged), range(count))
        served = {number for number, is_served in enumerate(answers) if is_served}
    job_of = {number: archive.jobs_of(instance(number))[0] for number in damaged & run.acknowledged}
    listed = damaged_jobs(archive)
    reported = {number for number, job in job_of.items() if job["id"] in listed}
    on_disk = {number for number, job in job_of.items() if has_sound_files(archive, job)}
    whole, hopeless = (served & on_disk) - reported, set(victims[Copy.NOWHERE])
    rows = [
        ("Instances acknowledged", f"{len(run.acknowledged)} of {count}"),
        ("Faults", ", ".join(f"{name} {number}" for name, number in sorted(run.faults.items()))),
        ("Served wrong", len(run.wrong)),
        ("Never damaged, and served", f"{len(served - damaged)} of {count - len(damaged)}"),
        ("Damaged, with a sound copy somewhere", len(damaged - hopeless)),
        ("Whole again", len(whole - hopeless)),
        *(
            (f"Whole again, of those with a copy {copy}", f"{len(whole & set(numbers))} of {len(numbers)}")
            for copy, numbers in victims.items()
            if copy is not Copy.NOWHERE
        ),
        ("Beyond repair", len(hopeless - whole)),
        ("Beyond repair, and reported as damaged", len(hopeless & reported)),
        ("Stray files", stray_files(archive, archive.jobs())),
    ]
    is_complete = served >= set(range(count)) - hopeless and whole >= damaged - hopeless
    return rows, is_complete and not run.wrong and not run.to_damage and hopeless <= reported | whole


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=10_000, help="at least 50")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if (count := arguments.instances) < 50:
        parser.error("--instances must be at least 50")
    victims = plan(count, random.Random(arguments.seed))
    with TemporaryDirectory() as name, Archive(Path(name, "site"), compact=True, workers=2) as archive:
        run, started = Run(archive, arguments.seed), time.monotonic()
        Thread(target=run.send_for_ever, daemon=True).start()
        audit = suffer(run, victims, count, Path(name, "backup"))
        rows, is_right = measure(run, victims, count)
    rows += [("`pacspress audit --repair-from`", audit), ("Seconds", f"{time.monotonic() - started:.0f}")]
    print_table(("Measure", "Result"), rows)
    raise SystemExit(0 if is_right else 1)


if __name__ == "__main__":
    main()
