import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.api.rest.export import inert
from tests.support.product.history import History


def exported(history, **filters):
    text = history.get("/api/v1/jobs.csv", **filters).content.decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(text, newline="")))


def test_every_matching_job_is_exported_as_the_api_shows_it(tmp_path):
    history = History(tmp_path, 2100)
    assert [row["id"] for row in exported(history)] == [job["id"] for job in reversed(history.jobs)]

    row = exported(history, modality="US", state="done")[0]
    job = history.get("/api/v1/jobs", modality="US", state="done").json()["jobs"][0]
    texts = ("id", "sender", "accession_number", "input_bytes", "output_bytes", "ratio", "fidelity")
    assert {name: row[name] for name in texts} == {name: str(job[name]) for name in texts}
    assert row["created_at"] == job["created_at"][:19] + "Z"
    assert (float(row["psnr_db"]), row["deliveries"]) == (
        job["quality"]["video"]["psnr_db"],
        "pacs:delivered",
    )
    assert "export-jobs" in [entry["action"] for entry in history.get("/api/v1/audit").json()["entries"]]


def test_no_column_that_a_sender_fills_can_hold_a_formula(tmp_path):
    history = History(tmp_path, 1)
    columns = ("sender", "modality", "accession_number", "study_description", "sop_instance_uid", "reason")
    history.change(history.jobs[0], **dict.fromkeys(columns, '=SUM(1,"山")'))
    (row,) = exported(history)
    assert {row[name] for name in columns} == {'\'=SUM(1,"山")'}


@pytest.mark.parametrize("text", ["CT chest", "T1-weighted, +C", "a@b", "Ψ = 1", ""])
def test_harmless_text_is_unchanged(text):
    assert inert(text) == text


@given(st.text("=+-@＝ \t\r\n;\"',a", max_size=8))
def test_no_cell_begins_a_formula_wherever_a_spreadsheet_splits(text):
    safe = inert(text)
    assert safe.replace("'", "") == text.replace("'", "")
    for separator in ";\t\r\n":
        for cell in safe.split(separator):
            assert not cell.lstrip().lstrip('"').startswith(tuple("=+-@＝"))
