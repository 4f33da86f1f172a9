"""Damages the files in a running archive's data folder, and tells when they are whole again."""

import hashlib
import os
from contextlib import suppress

from tests.support.product.services import until

REPAIR_SECONDS = 60
_PIXEL_DATA_TAG = b"\xe0\x7f\x10\x00"


def flip(path, offset, bit=0):
    """Flip a bit as a failing disk does, which leaves the modification time as it was."""
    before, content = path.stat(), bytearray(path.read_bytes())
    content[offset] ^= 1 << bit
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def flip_near_the_end(path):
    flip(path, -40)


def flip_a_pixel(path):
    """Flip a bit three quarters through the pixel data, which is in the second of two frames."""
    content = path.read_bytes()
    flip(path, (content.rindex(_PIXEL_DATA_TAG) + 3 * len(content)) // 4)


def flip_the_patient_id(path):
    flip(path, path.read_bytes().index(b"\x10\x00\x20\x00LO") + 12)


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def delete(path):
    path.unlink()


def current(archive, job):
    return archive.get(f"/api/v1/jobs/{job['id']}").json()


def sound_files(archive, job):
    """Return the job's original and result by role, as far as the disk has them with the job's checksums."""
    job, found = current(archive, job), {}
    for role in ("original", "result"):
        for path in archive.files(job, role):
            with suppress(FileNotFoundError):  # compaction or a repair has just removed it
                if hashlib.sha256(path.read_bytes()).hexdigest() == job[f"{role}_sha256"]:
                    found[role] = path
    return found


def has_sound_files(archive, job):
    now = current(archive, job)
    needed = {"result"} if now["compaction"] == "compacted" else {"original", "result"}
    found = set(sound_files(archive, job))
    return now["state"] == "done" and (bool(found) if now["outcome"] == "kept" else needed <= found)


def require_whole(archive, job):
    """Wait until the disk has sound files for the job, and no damage is reported for it."""
    until(lambda: has_sound_files(archive, job), REPAIR_SECONDS)
    until(lambda: current(archive, job)["damage"] == [], REPAIR_SECONDS)
    assert job["id"] not in damaged_jobs(archive)


def damaged_jobs(archive):
    return {job["id"]: job for job in archive.jobs(damaged=True)}


def require_reported(archive, job, **conditions):
    """Require, with no wait, that the job's damage is `role=condition`, and that the totals count it."""
    listed = damaged_jobs(archive)
    assert job["id"] in listed, "the damage is not recorded"
    assert {each["file"]: each["condition"] for each in current(archive, job)["damage"]} == conditions
    count = sum(len(each["damage"]) for each in listed.values())
    assert archive.get("/api/v1/overview").json()["scrub"]["damaged_files"] == count
    assert f"pacspress_damaged_files {count:.1f}" in archive.get("/metrics").text.splitlines()
