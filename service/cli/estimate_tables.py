"""An estimate, for a person."""

from rich import box
from rich.console import Console
from rich.table import Table

from service.cli.common import printable
from service.cli.files.summary import size
from service.dashboard.formats import counted, syntax
from service.estimation.report import Estimate, Size

_MAX_GROUPS = 12


def show(estimate: Estimate) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    studies = (
        ""
        if estimate.studies is None
        else f" in {estimate.studies:,} {'study' if estimate.studies == 1 else 'studies'}"
    )
    console.print(
        f"{counted(estimate.instances, 'instance')}{studies}, of which {estimate.sampled:,} were tried."
    )
    console.print(_groups(estimate))
    console.print(_profiles(estimate))
    for note in estimate.notes:
        console.print(printable(f"Note: {note}."), style="dim", soft_wrap=True)
    console.print(printable(f"{estimate.advice} To start:"), soft_wrap=True)
    console.print(printable(f"  {estimate.command}"), style="bold", soft_wrap=True)


def _groups(estimate: Estimate) -> Table:
    names = [each.name for each in estimate.profiles]
    table = _table(["Modality"], ["Instances", "Now", *names], [])
    for each in estimate.groups[:_MAX_GROUPS]:
        kind = f"{each.modality or 'none'} {syntax(each.transfer_syntax) if each.transfer_syntax else ''}"
        sizes = [each.bytes, *(each.profiles[name] for name in names)]
        table.add_row(printable(kind.strip()), f"{each.instances:,}", *map(size, sizes))
    if len(estimate.groups) > _MAX_GROUPS:
        table.add_row(f"and {len(estimate.groups) - _MAX_GROUPS:,} more")
    return table


def _profiles(estimate: Estimate) -> Table:
    table = _table(["Profile"], ["Size", "95% interval", "Saved", "CPU hours"], ["Fidelity", "Who reads it"])
    table.add_row("now", *_sizes(estimate.now), style="bold")
    for each in estimate.profiles:
        hours = f"{each.cpu_hours:,.0f}" if each.cpu_hours >= 10 else f"{max(each.cpu_hours, 0.01):.2f}"
        hours = f"<{hours}" if each.cpu_hours < 0.01 else hours
        fidelity = each.fidelity.replace("-", " ")
        table.add_row(each.name, *_sizes(each), f"{each.saving:.0%}", hours, fidelity, each.readers)
    return table


def _sizes(of: Size) -> tuple[str, str]:
    low, high = size(of.low_bytes), size(of.high_bytes)
    low = low.removesuffix(high[high.index(" ") :])
    return size(of.bytes), "exact" if of.low_bytes == of.high_bytes else f"{low}–{high}"


def _table(first: list[str], figures: list[str], last: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in (*first, *figures, *last):
        is_figure = heading in figures
        table.add_column(
            heading, justify="right" if is_figure else "left", no_wrap=is_figure, overflow="fold"
        )
    return table
