"""Jobs as CSV."""

import csv
import io
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Depends
from fastapi.responses import StreamingResponse

from service.api.access.authentication import Reader
from service.api.context import Here
from service.api.rest.jobs import Filters, binary
from workers.catalog.store import Store
from workers.jobs.queries import JobFilter
from workers.reporting import listing

router = APIRouter(tags=["jobs"])

COLUMNS = (
    *("id", "state", "flag", "created_at", "finished_at", "door", "sender", "modality", "accession_number"),
    *("study_description", "study_instance_uid", "series_instance_uid", "sop_instance_uid", "frames"),
    *("profile", "outcome", "fidelity", "transfer_syntax", "result_sop_instance_uid", "input_bytes"),
    *("output_bytes", "ratio", "seconds", "psnr_db", "reason", "deliveries"),
    *("sent_bytes", "sent_bytes_by_destination", "stored_bytes"),
)
_DERIVED = ("ratio", "psnr_db", "deliveries", *COLUMNS[-3:])
BYTE_ORDER_MARK = "\ufeff"  # without it, Excel takes UTF-8 for the local code page
_SUSPECT = re.compile("[-=+@－＝＋＠\t\r\n]")
# A cell may also begin after a semicolon, tab or line break, in a spreadsheet that is set to split there.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"\x00-\x1f]*[-=+@－＝＋＠])|^(?=[\t\r\n])""")


@router.get("/api/v1/jobs.csv", response_class=StreamingResponse, responses=binary("text/csv"))
def export_jobs(context: Here, caller: Reader, filters: Annotated[Filters, Depends()]) -> StreamingResponse:
    """Every job that matches, newest first, in UTF-8. Text that would be a formula gets a `'` before it."""
    context.auditor.record(caller, "export-jobs", "jobs")
    headers = {"Content-Disposition": 'attachment; filename="pacspress-jobs.csv"'}
    return StreamingResponse(
        _chunks(context.store, filters.wanted(context, caller)), media_type="text/csv", headers=headers
    )


def inert(text: str) -> str:
    return _FORMULA.sub("'", text) if _SUSPECT.search(text) else text


def _chunks(store: Store, wanted: JobFilter) -> Iterator[str]:
    yield BYTE_ORDER_MARK + csv_lines([COLUMNS])
    for jobs in listing.batches(store, wanted, [name for name in COLUMNS if name not in _DERIVED]):
        yield csv_lines(map(_row, jobs))


def _row(job: dict[str, Any]) -> list[object]:
    values = job | {
        "created_at": _time(job["created_at"]),
        "finished_at": _time(job["finished_at"]),
        "ratio": round(job["input_bytes"] / job["output_bytes"], 3) if job["output_bytes"] else None,
        "deliveries": " ".join(f"{name}:{state}" for name, state, _ in job["deliveries"]),
        "sent_bytes": sum(size for *_, size in job["deliveries"]),
        "sent_bytes_by_destination": " ".join(
            f"{name}:{size}" for name, _, size in job["deliveries"] if size
        ),
    }
    return [inert(cell) if isinstance(cell, str) else cell for cell in map(values.get, COLUMNS)]


def _time(seconds: float | None) -> str | None:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds)) if seconds else None


def csv_lines(rows: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue()
