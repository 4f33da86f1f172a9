"""What an archive's disk holds: the corpus's X-ray and ultrasound files, against Orthanc's own JPEG-LS."""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.disk.site import OWN_JPEGLS, directly, megabytes
from benchmarks.markdown import print_table
from tests.support.peers.installed import corpus
from tests.support.product.services import Running, pacspress, until
from workers.dicom.instance import Instance

KINDS = ("xray", "ultrasound")


def uid_of(path):
    with Instance(path) as instance:
        return instance.sop_instance_uid


def is_settled(service):
    overview = service.get("/api/v1/overview").json()
    is_busy = any(each["queued"] or each["running"] for each in overview["queues"])
    return not is_busy and not service.get("/api/v1/overview").json()["compaction"]["waiting"]


def archived(folder, paths, workers):
    """With the file that `init archive` writes: each path's job and bytes on disk, and the folder's bytes."""
    pacspress("init", "archive", "--config", folder / "written.toml")
    config, uncached = (folder / "written.toml").read_text(), {"PACSPRESS_STORE_CACHE_MB": "0"}
    with Running(folder / "site", config, workers=workers, env=uncached) as service:
        jobs = {path: service.upload(path) for path in paths}
        until(lambda: time.sleep(1) or is_settled(service), 3600)
        jobs = {path: service.done(job) for path, job in jobs.items()}
        stored = service.get("/api/v1/overview").json()["stored_bytes"]
        exact = {
            path: service.get(f"/api/v1/jobs/{job['id']}/original").content == path.read_bytes()
            for path, job in jobs.items()
        }
        service.stop()
    sizes = {
        path: sum(each.stat().st_size for each in service.data.rglob(f"{job['id']}*"))
        for path, job in jobs.items()
    }
    whole = sum(each.stat().st_size for each in service.data.rglob("*") if each.is_file())
    return jobs, exact, sizes, stored, whole


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--files", action="store_true", help="also print a row for each file")
    arguments = parser.parse_args()
    paths = [path for kind in KINDS for path in sorted(corpus(kind).glob("*.dcm"))]
    with TemporaryDirectory() as name:
        taken, _, held = directly(Path(name, "orthanc"), paths, **OWN_JPEGLS)
        jobs, exact, ours, stored, whole = archived(Path(name), paths, arguments.workers)
    theirs = {path: held.sizes[uid_of(path)] for path in taken}

    def row(label, some):
        sums = [
            sum(sizes[path] for path in some) for sizes in ({p: p.stat().st_size for p in some}, theirs, ours)
        ]
        compacted = sum(jobs[path]["compaction"] == "compacted" for path in some)
        counts = (len(some), compacted, sum(exact[path] for path in some))
        return (label, *counts, *map(megabytes, sums), f"{sums[2] / sums[1]:.3f}")

    rows = [row(path.name, [path]) for path in taken if arguments.files]
    rows += [row(kind, [path for path in taken if path.parent.name == kind]) for kind in KINDS]
    headings = ("Files", "Count", "Compacted", "Back byte for byte", "As they came, MB")
    print_table(
        (*headings, "Orthanc's JPEG-LS, MB", "Ours, MB", "Ours over Orthanc's"), [*rows, row("all", taken)]
    )
    print(f"Orthanc's DICOM files: {held.disk_bytes:,} bytes. It refused {len(paths) - len(taken)} files.")
    print(
        f"Our images: {sum(ours.values()):,} bytes; `stored_bytes`: {stored:,}; with the database: {whole:,}."
    )
    if not all(exact.values()):
        raise SystemExit(f"not given back exactly: {[path.name for path in paths if not exact[path]]}")


if __name__ == "__main__":
    main()
