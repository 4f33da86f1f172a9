"""A simulated year of jobs, written straight into a store's database. They have no files."""

import random
import time
from collections import Counter, defaultdict
from itertools import islice

from sqlalchemy import insert, select

from workers.codecs import syntaxes
from workers.database import tables

DESTINATION = "pacs"
_YEAR_SECONDS = 365 * 86_400
# Modality, description, sender, profile, instances a study, frames, bytes, ratio, and how common it is.
_KINDS = (
    ("CT", "CT chest with contrast", "CT_NORTH", "lossless", (80, 600), 1, 530_000, 2.9, 4),
    ("MR", "MR brain", "MR_3T", "lossless", (40, 300), 1, 270_000, 2.6, 3),
    ("CR", "Chest, two views", "XRAY_ER", "lossless", (1, 3), 1, 14_000_000, 2.4, 55),
    ("US", "Transthoracic echo", "ECHO_2", "ultrasound", (8, 40), 60, 55_000_000, 38, 24),
    ("XA", "Coronary angiography", "CATHLAB_1", "angio", (4, 14), 45, 94_000_000, 3.1, 14),
)
_STATES = {"done": 990, "failed": 8, "cancelled": 2}


def fill(store, count, *, queued=0, seconds=_YEAR_SECONDS, now=None):
    """The newest `queued` jobs wait, but are not due, so that no worker takes them."""
    now = now or time.time()
    jobs = list(islice(_jobs(random.Random(0)), count))
    for index, job in enumerate(jobs):
        at = now - seconds * (1 - index / count)
        job.update(
            received_at=at, created_at=at, started_at=at, finished_at=at + 1, due_at=now + _YEAR_SECONDS
        )
        if index >= count - queued:
            job.update(state="queued", started_at=None, finished_at=None)
        if job["state"] != "done":
            job.update(dict.fromkeys(("outcome", "fidelity", "output_bytes", "seconds")))
    with store.database.writing() as connection:
        received = {"state": "current", "fidelity": "lossless"}
        connection.execute(
            insert(tables.instances), [columns_of(tables.instances, job) | received for job in jobs]
        )
        numbers = dict(connection.execute(select(tables.instances.c.id, tables.instances.c.number)).all())
        for job in jobs:
            job["number"] = numbers[job["id"]]
        connection.execute(insert(tables.jobs), [columns_of(tables.jobs, job) for job in jobs])
        connection.execute(insert(tables.deliveries), list(map(_delivery, jobs)))
        connection.execute(insert(tables.totals), _totals(jobs))
    return jobs


def columns_of(table, values):
    """Those of a job's values that the table holds. State and fidelity are the job's own."""
    names = set(table.c.keys()) - ({"state", "fidelity"} if table is tables.instances else set())
    return {name: value for name, value in values.items() if name in names}


def _jobs(dice):
    while True:
        kind = dice.choices(_KINDS, [each[-1] for each in _KINDS])[0]
        modality, description, sender, profile, instances, frames, size, ratio, _ = kind
        study, accession = f"2.25.{dice.getrandbits(120)}", f"A{dice.randrange(10**8):08}"
        for number in range(dice.randint(*instances)):
            before = round(size * dice.uniform(0.8, 1.2))
            yield {
                "id": f"{dice.getrandbits(128):032x}",
                "state": dice.choices(list(_STATES), list(_STATES.values()))[0],
                "queue": "video" if modality == "US" else "stills",
                "sop_class_uid": "1.2.840.10008.5.1.4.1.1.7",
                "sop_instance_uid": f"{study}.1.{number}",
                "result_sop_instance_uid": f"{study}.1.{number}",
                "series_instance_uid": f"{study}.1",
                "study_instance_uid": study,
                "accession_number": accession,
                "study_description": description,
                "modality": modality,
                "frames": frames,
                "door": "dicom",
                "sender": sender,
                "input_bytes": before,
                "output_bytes": round(before / ratio / dice.uniform(0.85, 1.15)),
                "original_transfer_syntax": syntaxes.EXPLICIT_LITTLE,
                "original_sha256": f"{dice.getrandbits(256):064x}",
                "result_sha256": f"{dice.getrandbits(256):064x}",
                "request": "",
                "profile": profile,
                "base_profile": profile,
                "options": {},
                "outcome": "compressed",
                "fidelity": {"US": "lossy", "XA": "diagnostically-lossless"}.get(modality, "lossless"),
                "seconds": 1.0,
                "quality": _quality(dice, frames) if modality == "US" else {"verified_frames": frames},
            }


def _quality(dice, frames):
    """It makes a loop's row as long as a real one."""
    by_frame = [round(dice.gauss(41, 0.4), 2) for _ in range(frames)]
    video = {"codec": "hevc", "roi": "auto", "qp": 22, "attempts": 1, "bitrate_kbps": 4000, "floor_db": 38}
    video |= {"psnr_db": 41, "worst_frame_psnr_db": min(by_frame), "flow_psnr_db": None}
    tiers = [{"tier": "top", "share": 0.4, "psnr_db": 41, "ssim": 0.98}]
    return {"verified_frames": frames, "video": video | {"tiers": tiers, "frame_psnr_db": by_frame}}


def _delivery(job):
    state = "delivered" if job["state"] == "done" else "pending"
    return {"instance_id": job["id"], "destination": DESTINATION, "state": state}


def _totals(jobs):
    sums = defaultdict(Counter)
    for job in jobs:
        if job["state"] == "done":
            key = (int(job["created_at"]) // 3600 * 3600, job["modality"], job["profile"], job["outcome"])
            amounts = {name: job[name] for name in ("input_bytes", "output_bytes", "seconds")}
            sums[key].update(amounts, jobs=1, fallbacks=0)
    names = ("hour", "modality", "profile", "outcome")
    return [dict(zip(names, key, strict=True)) | dict(amounts) for key, amounts in sums.items()]
