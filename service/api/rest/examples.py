"""The examples in the OpenAPI document. The reports are built by their models, so they cannot drift."""

from typing import Any

from workers.codecs import syntaxes
from workers.pipeline.models.report import Fidelity, Outcome, Quality, Report

REPORT = Report(
    profile="lossless",
    outcome=Outcome.COMPRESSED,
    fidelity=Fidelity.LOSSLESS,
    transfer_syntax=syntaxes.JPEGLS_LOSSLESS,
    result_sop_instance_uid="2.25.3",
    input_bytes=530_000,
    output_bytes=212_000,
    ratio=2.5,
    seconds=0.02,
    quality=Quality(codec="jpegls", verified_frames=1),
).model_dump(mode="json")
RESTORED: dict[str, Any] = {"outcome": "restored", "repairs": [], "omitted": [], "lost_pixels": None}

_PROBLEM = {"type": "about:blank", "title": "Unprocessable Entity", "status": 422}
_JOB = {
    **REPORT,
    "id": "0123456789abcdef0123456789abcdef",
    "state": "done",
    "instance_state": "current",
    "sop_class_uid": "1.2.840.10008.5.1.4.1.1.2",
    "study_instance_uid": "2.25.1",
    "series_instance_uid": "2.25.2",
    "sop_instance_uid": "2.25.3",
    "accession_number": "A1",
    "study_description": "Chest",
    "modality": "CT",
    "frames": 1,
    "door": "rest",
    "sender": "viewer",
    "attempts": 1,
    "options": {},
    "original_transfer_syntax": syntaxes.EXPLICIT_LITTLE,
    "has_original": True,
    "has_result": True,
    "has_mask": False,
    **dict.fromkeys(("created_at", "started_at", "finished_at"), "2026-01-05T09:30:00Z"),
    **{"original_sha256": "ab" * 32, "result_sha256": "cd" * 32},
    **{name: [] for name in ("differing_attributes", "damage", "deliveries")},
    **dict.fromkeys(("flag", "parent_id", "rule", "compaction", "compaction_reason")),
}
_REFUSAL = {"file": "scan.dcm", "status": 413, "detail": "it is larger than 4,096 MB, the limit"}
OF_SCHEMAS: dict[str, dict[str, Any]] = {
    "Problem": _PROBLEM | {"detail": "unknown option colour"},
    "Job": _JOB,
    "JobPage": {"jobs": [_JOB], "next": None},
    "Uploaded": {"jobs": [_JOB], "refused": [_REFUSAL]},
}
