"""The table of what was saved."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from service.cli.common import printable
from workers.pipeline.models.report import Report

_MAX_ROWS = 200


def size(count: float | None) -> str:
    if count is None:
        return ""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def show(reports: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """`reports` are names, each with a report or a job as JSON."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("File", "Profile", "Outcome"):
        table.add_column(heading, overflow="fold")
    for heading in ("In", "Out", "Saved"):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, report in reports[:_MAX_ROWS]:
        outcome = (report["outcome"] == "compressed" and report["fidelity"]) or report["outcome"]
        sizes = _sizes(report["input_bytes"], report["output_bytes"])
        style = "red" if outcome == "failed" else None
        table.add_row(printable(name), report["profile"], outcome, *sizes, style=style)
    if len(reports) > _MAX_ROWS:
        table.add_row(f"and {len(reports) - _MAX_ROWS:,} more; --json lists all")
    done = [report for _, report in reports if report["output_bytes"] is not None]
    totals = _sizes(*(sum(report[key] for report in done) for key in ("input_bytes", "output_bytes")))
    table.add_row("Total", "", "", *totals, style="bold")
    console.print(table)
    for name, report in reports[:_MAX_ROWS]:
        if report["reason"] and report["outcome"] != "failed" and not report.get("resumed"):
            console.print(printable(f"{name}: {report['reason']}"), style="dim", soft_wrap=True)
        for repair in report.get("repairs", ()):
            console.print(printable(f"{name}: {repair}"), style="dim", soft_wrap=True)
    for name, report in reports:  # however many there are, since inputs may be deleted on this evidence
        if reason := report.get("quality", {}).get("original_reason"):
            warning = f"{name}: restore --original cannot give it back: {reason}"
            console.print(printable(warning), style="yellow", soft_wrap=True)
    counts = Counter(report["outcome"] for _, report in reports)
    console.print(", ".join(f"{counts[outcome]:,} {outcome}" for outcome in ("compressed", "kept", "failed")))
    if resumed := sum(bool(report.get("resumed")) for _, report in reports):
        console.print(f"{resumed:,} of them by an earlier run")


def changes(reports: Sequence[tuple[str, Report]]) -> Iterator[str]:
    """Tell how many outputs have changed pixels, and name each reference that their new UIDs broke."""
    changed = [(name, r) for name, r in reports if r.result_sop_instance_uid != r.source_sop_instance_uid]
    if changed:
        yield f"{len(changed):,} with changed pixels and a new UID, which restore cannot undo"
    written = {report.result_sop_instance_uid for _, report in reports}
    gone = {
        r.source_sop_instance_uid: name for name, r in changed if r.source_sop_instance_uid not in written
    }
    for name, report in reports:
        for uid in report.references:
            if uid in gone:
                yield f"broken reference: {name} refers to {gone[uid]} as {uid}, a UID that no output has"


def _sizes(before: int, after: int | None) -> tuple[str, str, str]:
    return size(before), size(after), f"{1 - after / before:.1%}" if before and after is not None else ""
