"""What a site saves: the corpus goes to Orthanc by each route, and the bytes on both disks are counted."""

import argparse
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.markdown import print_table
from tests.archives import orthanc
from tests.peers import corpus
from tests.scanner import unchanged
from tests.services import Running, pacspress, until
from workers.codecs import syntaxes
from workers.delivery.dimse.storage import StorageScu
from workers.delivery.settings import Destination
from workers.dicom.instance import Instance

ORTHANC = {"SyncStorageArea": False}
OWN_JPEGLS = {"IngestTranscoding": syntaxes.JPEGLS_LOSSLESS, "IngestTranscodingOfCompressed": False}


@dataclass(frozen=True)
class Held:
    """What Orthanc holds, by SOP Instance UID."""

    sizes: dict
    shown: set

    @classmethod
    def by(cls, pacs):
        sizes, shown = {}, set()
        for instance in pacs.get("/instances?expand").json():
            uid = instance["MainDicomTags"]["SOPInstanceUID"]
            sizes[uid] = instance["FileSize"]
            if pacs.get(f"/instances/{instance['ID']}/preview").status_code == 200:
                shown.add(uid)
        return cls(sizes, shown)


def disk_bytes(folder):
    """Of the DICOM files under a folder, whatever they are called."""

    def is_dicom(path):
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"

    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file() and is_dicom(path))


def send(path, port):
    """With its bytes unchanged. True if it is taken."""
    with closing(StorageScu(Destination(url=f"dicom://ANY@127.0.0.1:{port}", timeout_seconds=20))) as scanner:
        return scanner.send(unchanged(path)).status == "0000"


def directly(folder, paths, **settings):
    """The files that Orthanc takes by upload or else by C-STORE, what it then holds, and its disk."""
    with orthanc(folder, **ORTHANC, **settings) as pacs:
        taken = []
        for path in paths:
            with suppress(httpx.TransportError):
                answer = pacs.post("/instances", content=path.read_bytes())
                if (answer.is_success and answer.json().get("Status") == "Success") or (
                    not answer.is_success and send(path, pacs.dicom_port)
                ):
                    taken.append(path)
        return taken, Held.by(pacs), disk_bytes(folder)


def through_gateway(folder, paths, fidelity):
    """With the file that `init gateway` writes, and then with its week of retention cut to nothing."""
    with orthanc(folder / "orthanc", **ORTHANC) as pacs:
        url, file = f"dicom://ORTHANC@127.0.0.1:{pacs.dicom_port}", folder / "written.toml"
        pacspress("init", "gateway", "--pacs", url, "--fidelity", fidelity, "--config", file)
        with Running(folder / "site", file.read_text(), workers=2) as service:
            if refused := [path.name for path in paths if not send(path, service.dicom_port)]:
                raise SystemExit(f"pacspress refused {refused}")
            with suppress(AssertionError):
                until(lambda: time.sleep(1) or not service.jobs(delivery="pending"), 1200)
            jobs, overview = service.jobs(), service.get("/api/v1/overview").json()
            week = disk_bytes(service.data)
            service.stop()
            service.config.write_text(file.read_text().replace("results_days = 7", "results_days = 0"))
            service.start()
            with suppress(AssertionError):
                until(lambda: not disk_bytes(service.data), 20)
            return (
                jobs,
                overview,
                Held.by(pacs),
                disk_bytes(folder / "orthanc"),
                week,
                disk_bytes(service.data),
            )


def is_signed(path):
    with Instance(path) as instance:
        return "DigitalSignaturesSequence" in instance


def megabytes(count):
    return f"{count / 1e6:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fidelity", nargs="+", default=["lossless", "lossy"])
    arguments = parser.parse_args()
    # Orthanc ends when it transcodes a signed image, so those are left out of every route.
    paths = [path for path in sorted(corpus(".").glob("*/*.dcm")) if not is_signed(path)]
    with TemporaryDirectory() as name:
        paths, plain, plain_disk = directly(Path(name, "plain"), paths)
        _, own, own_disk = directly(Path(name, "own"), paths, **OWN_JPEGLS)
        rows = [
            (
                route,
                len(held.sizes),
                len(held.shown),
                len(plain.shown - held.shown),
                megabytes(disk),
                f"{disk / own_disk:.3f}",
                "",
                "",
                "",
            )
            for route, held, disk in (
                ("Orthanc, storing only", plain, plain_disk),
                ("Orthanc's own JPEG-LS", own, own_disk),
            )
        ]
        for fidelity in arguments.fidelity:
            Path(name, fidelity).mkdir()
            jobs, overview, held, disk, week, left = through_gateway(Path(name, fidelity), paths, fidelity)
            uids = {
                job["sop_instance_uid"]: {job["sop_instance_uid"], job["result_sop_instance_uid"]}
                for job in jobs
            }
            arrived = {uid for uid, either in uids.items() if either & held.sizes.keys()}
            shown = {uid for uid, either in uids.items() if either & held.shown}
            sent = overview["destinations"][0]["sent_bytes"]
            ours = (
                f"{sent / disk:.4f}",
                f"{megabytes(week)} ({megabytes(overview['stored_bytes'])})",
                megabytes(left),
            )
            sizes = (megabytes(disk), f"{disk / own_disk:.3f}")
            rows.append(
                (
                    f"`init gateway --fidelity {fidelity}`",
                    len(arrived),
                    len(shown),
                    len(plain.shown - shown),
                    *sizes,
                    *ours,
                )
            )
            forms = Counter(each["form"] for job in jobs for each in job["deliveries"][0]["sent"])
            print(f"{fidelity}: sent as {dict(forms)}")
    print(f"\n{len(paths)} files, {megabytes(sum(path.stat().st_size for path in paths))} MB\n")
    headings = ("Route", "Arrived", "Shown", "No longer shown", "PACS, MB", "Over Orthanc's own")
    print_table(
        (*headings, "`sent_bytes` over its disk", "Our folder, MB (`stored_bytes`)", "After retention"), rows
    )


if __name__ == "__main__":
    main()
