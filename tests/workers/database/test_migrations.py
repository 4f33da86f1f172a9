"""Deliveries as revision 0001 left them, in each of their states."""

import json
import sqlite3
import tarfile
from contextlib import closing

from tests.support.peers.installed import ROOT
from workers.catalog.store import Store
from workers.forwarding import commitments, deliveries, destinations
from workers.settings.store import StoreSettings

ROWS = {  # state, due_at, lease, status
    "leased": ("pending", 5, "gone", None),
    "owes": ("delivered", 7, None, "0000"),
    "stored": ("delivered", None, None, "0000"),
    "committed": ("committed", None, None, "B000"),
    "discarded": ("delivered", None, None, "B006"),
    "stow": ("delivered", None, None, "200"),
    "folder": ("delivered", None, None, None),
}


def test_only_a_recorded_c_store_status_counts_as_evidence_and_open_work_goes_on(tmp_path):
    with tarfile.open(ROOT / "tests/releases/0.1.0/data.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    with closing(sqlite3.connect(tmp_path / "jobs.db")) as old, old:
        job, finished_at = old.execute("SELECT id, finished_at FROM jobs WHERE state = 'done'").fetchone()
        old.executemany(
            "INSERT INTO deliveries (job_id, destination, state, due_at, lease, status, attempts, sent)"
            " VALUES (?, ?, ?, ?, ?, ?, 1, '[]')",
            [(job, name, *row) for name, row in ROWS.items()],
        )
    store = Store.open(StoreSettings(data=tmp_path))
    now = {each.destination: each for each in deliveries.of_instances(store, [job])[job]}
    assert [now[name].confirmed for name in ROWS] == [None, True, True, True, False, False, None]
    assert now["leased"].pending_since == finished_at
    assert [name for name in ROWS if deliveries.claim(store, name, 9)] == ["leased"]
    assert [name for name in ROWS if commitments.claim(store, name, 9)] == ["owes"]


def test_earlier_deliveries_of_stored_files_are_counted(tmp_path):
    with tarfile.open(ROOT / "tests/releases/0.1.0/data.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    sent = dict.fromkeys(("sop_class_uid", "sop_instance_uid", "transfer_syntax"), "1") | {
        "fidelity": "lossless"
    }
    with closing(sqlite3.connect(tmp_path / "jobs.db")) as old, old:
        for form, first in (("result", 1), ("uncompressed", 3)):
            taken = json.dumps([sent | {"form": form}])
            old.execute(
                "UPDATE deliveries SET state = 'delivered', due_at = NULL, sent = ? WHERE number >= ?",
                (taken, first),
            )
        sums = old.execute("SELECT sum(input_bytes), sum(output_bytes) FROM jobs WHERE number < 3").fetchone()
    (pacs,) = destinations.statuses(
        Store.open(StoreSettings(data=tmp_path, destinations={"pacs": {"url": "file:///out"}}))
    )
    assert (pacs.received_bytes, pacs.sent_bytes) == sums
