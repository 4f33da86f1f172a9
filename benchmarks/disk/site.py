"""What a site saves: the corpus goes to Orthanc by each route, and the bytes on both disks are counted."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.markdown import print_table
from tests.support.peers.installed import corpus
from tests.support.peers.scanner import unchanged
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running, pacspress, until
from workers.codecs import syntaxes
from workers.net.dimse.storage import StorageScu
from workers.settings.remote import Destination

ORTHANC = {"SyncStorageArea": False, "DicomAlwaysAllowGet": True}
ROUTES = (("lossless", "STOW-RS"), ("lossless", "C-STORE"), ("lossy", "C-STORE"))
OWN_JPEGLS = {"IngestTranscoding": syntaxes.JPEGLS_LOSSLESS, "IngestTranscodingOfCompressed": False}


@dataclass(frozen=True)
class Held:
    """What Orthanc holds, by SOP Instance UID."""

    sizes: dict
    shown: set
    disk_bytes: int

    @classmethod
    def by(cls, pacs, folder):
        sizes, shown = {}, set()
        for instance in pacs.get("/instances?expand").json():
            uid = instance["MainDicomTags"]["SOPInstanceUID"]
            sizes[uid] = instance["FileSize"]
            if pacs.get(f"/instances/{instance['ID']}/preview").status_code == 200:
                shown.add(uid)
        return cls(sizes, shown, disk_bytes(folder))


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
    """The files that Orthanc takes by upload or C-STORE, those that crash it, and what it then holds."""
    taken, fatal, left = [], [], list(paths)
    while True:
        with orthanc(folder, **ORTHANC, **settings) as pacs:
            try:
                while left:
                    answer = pacs.post("/instances", content=(path := left.pop(0)).read_bytes())
                    is_stored = answer.is_success and answer.json().get("Status") == "Success"
                    if is_stored or (not answer.is_success and send(path, pacs.dicom_port)):
                        taken.append(path)
            except httpx.TransportError:
                fatal.append(path)
            else:
                return taken, fatal, Held.by(pacs, folder)


@dataclass(frozen=True)
class Gateway:
    jobs: list
    overview: dict
    pacs: Held
    bytes_in_the_week: int
    bytes_after_retention: int


def through_gateway(folder, paths, fidelity, protocol):
    """With the file that `init gateway` writes, and then with its week of retention cut to nothing."""
    folder.mkdir()
    with orthanc(folder / "orthanc", **ORTHANC) as pacs:
        urls = {
            "C-STORE": f"dicom://ORTHANC@127.0.0.1:{pacs.dicom_port}",
            "STOW-RS": str(pacs.base_url.join("/dicom-web")),
        }
        url, file = urls[protocol], folder / "written.toml"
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
                until(lambda: not disk_bytes(service.data), 60)
            return Gateway(jobs, overview, Held.by(pacs, folder / "orthanc"), week, disk_bytes(service.data))


def megabytes(count):
    return f"{count / 1e6:.1f}"


def source_uids(gateway, uids):
    """A changed image counts under the UID that it came with."""
    return {
        job["sop_instance_uid"]
        for job in gateway.jobs
        if {job["sop_instance_uid"], job["result_sop_instance_uid"]} & set(uids)
    }


def main():
    with TemporaryDirectory() as name:
        paths, _, plain = directly(Path(name, "plain"), sorted(corpus(".").glob("*/*.dcm")))
        _, fatal, own = directly(Path(name, "own"), paths, **OWN_JPEGLS)
        gateways = {each: through_gateway(Path(name, "-".join(each)), paths, *each) for each in ROUTES}
    not_compared = plain.sizes.keys() - own.sizes.keys()

    def row(route, held, arrived, shown):
        compared = held.disk_bytes - sum(held.sizes.get(uid, 0) for uid in not_compared)
        sizes = megabytes(held.disk_bytes), f"{compared / own.disk_bytes:.3f}"
        return route, len(arrived), len(shown), len(plain.shown - shown), *sizes

    print(f"{len(paths)} files, {megabytes(sum(path.stat().st_size for path in paths))} MB")
    print(f"Orthanc crashes while transcoding {[path.name for path in fatal]}; the ratio leaves them out\n")
    theirs = {"Orthanc, storing only": plain, "Orthanc's own JPEG-LS": own}
    rows, ours = [row(route, held, held.sizes, held.shown) for route, held in theirs.items()], []
    for (fidelity, protocol), gateway in gateways.items():
        route, held = f"Gateway, `{fidelity}`, by {protocol}", gateway.pacs
        rows.append(row(route, held, source_uids(gateway, held.sizes), source_uids(gateway, held.shown)))
        sent = gateway.overview["destinations"][0]["sent_bytes"]
        sizes = gateway.bytes_in_the_week, gateway.overview["stored_bytes"], gateway.bytes_after_retention
        ours.append((route, f"{sent / held.disk_bytes:.4f}", *map(megabytes, sizes)))
    print_table(("Route", "Arrived", "Shown", "No longer shown", "PACS, MB", "Over Orthanc's JPEG-LS"), rows)
    headings = (
        "`sent_bytes` over its disk",
        "Our folder, MB",
        "`stored_bytes`, MB",
        "After retention",
    )
    print_table(("Route", *headings), ours)


if __name__ == "__main__":
    main()
