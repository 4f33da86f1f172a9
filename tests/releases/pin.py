"""Pins what this version stores, for every later one to open: `python -m tests.releases.pin`."""

import json
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.inputs.angiograms import write_run
from tests.support.inputs.instances import picture, write_instance
from tests.support.inputs.jpeg_writer import echo_loop, write_jpeg_loop
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.product.services import Running, pacspress, until
from workers import VERSION
from workers.simulation.angiogram import Scene, simulate

CONFIG = """
[store]
compact = true
index_patients = true

[profiles.echo]
base = "ultrasound"
options = { qp = 20, preset = "fast" }

[[rules]]
name = "echo lab"
match = { modality = "US" }
profile = "echo"
destinations = ["pacs"]

[destinations.pacs]
url = "PACS_URL"
fidelity = "lossy"
"""


def fill(service, folder):
    """Simulated instances under each kind of profile, whose deliveries still wait."""
    service.http.post("/api/v1/destinations/pacs/pause").raise_for_status()
    run = simulate(Scene(size=192, frames=1, penumbra=1, background=0.6)).frames
    uploads = [
        service.upload(write_instance(folder / "still.dcm", picture(1, 32, 32), AccessionNumber="Å-1")),
        service.upload(write_instance(folder / "cold.dcm", picture(4, 64, 64)), profile="archive"),
        service.upload(write_instance(folder / "rgb.dcm", picture(2, samples=3, bits=8)), profile="archive"),
        service.upload(write_jpeg_loop(folder / "jpeg.dcm", echo_loop()), profile="archive"),
        service.upload(write_run(folder / "run.dcm", run)),
        service.upload(write_loop(folder / "loop.dcm", echo(3, 96, 128).frames[..., 0])),
    ]
    for job in uploads:
        service.done(job)
    until(lambda: service.get("/api/v1/overview").json()["compaction"]["waiting"] == 0)
    return [service.done(job) for job in uploads]


def main():
    pinned = Path(__file__).with_name(VERSION)
    pinned.mkdir()  # what is pinned is never replaced
    with TemporaryDirectory() as name:
        folder = Path(name)
        with Running(folder / "site", CONFIG.replace("PACS_URL", (folder / "pacs").as_uri())) as service:
            jobs = fill(service, folder)
            token = pacspress("token", "create", "pinned", "--role", "admin", "--data", service.data).stdout
        with tarfile.open(pinned / "data.tar.xz", "w:xz") as packed:
            for pattern in ("jobs.db", "jobs.db-wal", "store-id", "originals", "results", "masks"):
                packed.add(service.data / pattern, pattern)
    (pinned / "pacspress.toml").write_text(CONFIG.lstrip())
    (pinned / "seen.json").write_text(json.dumps({"token": token.strip(), "jobs": jobs}, indent=1) + "\n")


if __name__ == "__main__":
    main()
