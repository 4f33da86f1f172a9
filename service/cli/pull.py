"""`pacspress pull`. It writes the pull into the service's database, and the service's workers do the rest."""

import getpass
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli import common
from service.cli.audit import existing_store
from service.cli.common import FAILED, WRONG_USAGE, ConfigFile, DataFolder, fail, printable

if TYPE_CHECKING:
    from service.api.rest.pull_reports import Pull
    from service.config.model import Config
    from workers.catalog.store import Store

Match = Annotated[
    list[str] | None,
    typer.Option(
        "--match",
        metavar="KEY=VALUE",
        help="Only these studies, such as StudyDate=20190101-20191231 or ModalitiesInStudy=XA,US.",
    ),
]
_POLL_SECONDS = 0.3
_MOST_FAILURES = 20
_INTERRUPTED = 130


def pull(
    name: Annotated[str, typer.Argument(metavar="NAME", help="One of [peers] in the configuration.")],
    match: Match = None,
    wait: Annotated[
        bool, typer.Option(help="Show its progress until it ends. Ctrl-C leaves it running.")
    ] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print the pull as the API gives it.")] = False,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Fetch studies from a peer, through the running service. Run again, it fetches only what is missing."""
    keys, config = match_keys(match), common.site_config(config_file, data)
    if name not in config.peers:
        fail(
            f"there is no [peers.{name}] in the settings; they have {', '.join(config.peers) or 'none'}",
            WRONG_USAGE,
        )
    _require_service(config)
    store = existing_store(config)
    pull_id = _started(store, name, keys)
    try:
        report = _followed(store, pull_id) if wait else _report(store, pull_id)
    except KeyboardInterrupt:
        fail(f"the pull {pull_id} goes on in the service; the dashboard can pause or cancel it", _INTERRUPTED)
    if as_json:
        typer.echo(report.model_dump_json())
    elif wait:
        _summarise(store, report)
    if wait and report.state != "done":
        fail(
            f"the pull from {name} {'failed: ' + report.error if report.error else 'is ' + report.state}",
            FAILED,
        )


def match_keys(match: list[str] | None) -> dict[str, str]:
    from workers.net.retrieval import matching

    if len(pairs := common.pairs(match or [], "--match")) < len(match or []):
        fail("--match names a key twice", WRONG_USAGE)
    try:
        return matching.checked(pairs)
    except matching.MatchError as error:
        fail(f"--match: {error}", WRONG_USAGE)


def _require_service(config: "Config") -> None:
    from redis import RedisError

    from workers.jobs.records import Queue
    from workers.tasks import broker, presence

    with suppress(RedisError):
        if any(Queue.DELIVERY in each.roles for each in presence.alive(broker.client(config))):
            return
    fail(f"no service is running on {config.data}; start `pacspress serve` with the same --config and --data")


def _started(store: "Store", peer: str, keys: dict[str, str]) -> str:
    """The same pull goes on, if it is unfinished."""
    from workers.database import audit_log
    from workers.pulls import actions, queries
    from workers.pulls.records import ACTIVE, PullState

    unfinished = queries.in_states(store, [*ACTIVE, PullState.PAUSED, PullState.FAILED])
    same = next((each for each in unfinished if (each.peer, each.match_keys) == (peer, keys)), None)
    started = actions.resume(store, same.id, search_again=True) if same else actions.create(store, peer, keys)
    with store.database.writing() as connection:
        audit_log.add(connection, _user(), "resume-pull" if same else "start-pull", started.id)
    typer.echo(f"{'Going on with' if same else 'Started'} the pull {started.id} from {peer}.", err=True)
    return started.id


def _user() -> str:
    with suppress(OSError, KeyError):
        return f"command line ({getpass.getuser()})"
    return "command line"


def _report(store: "Store", pull_id: str) -> "Pull":
    from service.api.rest import pull_reports
    from workers.pulls import queries

    return pull_reports.shown(store, queries.pull(store, pull_id))


def _followed(store: "Store", pull_id: str) -> "Pull":
    told = None
    with _progress() as show:
        while True:
            report = _report(store, pull_id)
            is_active = report.state in ("queued", "running")
            if not is_active and not (report.studies_compressing and report.state in ("done", "failed")):
                return report
            if is_active and (cause := report.error or report.waiting) and cause != told:
                print(printable(f"It waits: {(told := cause)}"), file=sys.stderr)
            show(report)
            time.sleep(_POLL_SECONDS)


@contextmanager
def _progress() -> Iterator[Callable[["Pull"], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    from service.cli.files.summary import size
    from service.dashboard.formats import duration

    columns = TextColumn("Studies"), BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}")
    with Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("", total=None)

        def show(report: "Pull") -> None:
            left = "searching" if report.searching else "compressing"
            left = f"{duration(report.seconds_left)} left" if report.seconds_left else left
            text = f"{size(report.saved_bytes)} saved, {report.failed:,} missing, {left}"
            settled = report.studies_done + report.studies_failed
            bar.update(task, completed=settled, total=report.studies or None, description=text)

        yield show


def _summarise(store: "Store", report: "Pull") -> None:
    from service.api.rest import pull_reports
    from service.cli.files.summary import size
    from workers.pulls import queries

    lines = [f"Warning: {warning}." for warning in report.warnings]
    for study in pull_reports.failures(store, queries.pull(store, report.id), _MOST_FAILURES).studies:
        lines.append(f"Study {study.study_instance_uid} lacks {study.failed:,} of {study.instances:,}:")
        lines += [f"  {each.sop_instance_uid}: {each.reason}" for each in study.missing[:_MOST_FAILURES]]
        lines += [f"  {study.reason}"] * (len(study.missing) < study.failed)
    if report.studies:
        held = f", {report.already_held:,} of them already here" * bool(report.already_held)
        studies = f"{report.studies_done:,} of {report.studies:,} studies are whole"
        lines.append(f"{studies}: {report.received:,} of {report.instances:,} instances{held}.")
    elif report.state == "done":
        lines.append("No study matches.")
    if report.input_bytes:
        share = report.saved_bytes / report.input_bytes
        lines.append(f"{size(report.input_bytes)} became {size(report.output_bytes)}, {share:.0%} less.")
    if report.failed:
        lines.append(
            f"Run this again to retry. /api/v1/pulls/{report.id}/studies.csv lists all that is missing."
        )
    for line in lines:
        typer.echo(printable(line))
