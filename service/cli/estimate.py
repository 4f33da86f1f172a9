"""`pacspress estimate`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli import common
from service.cli.common import WRONG_USAGE, ConfigFile, fail
from service.cli.compress import Jobs
from service.cli.pull import Match, match_keys

if TYPE_CHECKING:
    from service.config.model import Config
    from workers.settings.remote import Peer


def estimate(
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="[PATH]...", help="Files, or folders and zips to search.")
    ] = None,
    peer: Annotated[
        str | None, typer.Option(metavar="NAME", help="In their place, one of [peers], or a PACS's URL.")
    ] = None,
    match: Match = None,
    profiles: Annotated[
        list[str] | None,
        typer.Option(
            "--profile",
            "-p",
            metavar="NAME",
            help="Repeat it for more. [default: gateway, lossless, archive, angio and ultrasound]",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An option for all of them.")
    ] = None,
    sample: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="The most instances to compress.")
    ] = 200,
    seed: Annotated[int, typer.Option(metavar="N", help="Another gives another sample.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
    jobs: Jobs = None,
    config_file: ConfigFile = None,
) -> None:
    """Tell what each profile would save, from a sample. It changes nothing."""
    _check_usage(paths or [], peer, match)
    keys, config = match_keys(match), common.load_config(config_file)
    remote = _peer(config, peer) if peer else None
    from service.cli import estimate_tables
    from service.cli.files import batch, inputs
    from service.cli.files import population as sampled_files
    from service.estimation import candidates, report
    from service.estimation.trials import Trials
    from workers.machine import usable_cores
    from workers.net.retrieval.source import SourceError
    from workers.pipeline.models.options import OptionError

    try:
        compared = candidates.named(config, profiles or [], common.pairs(settings or []))
        with ExitStack() as held:
            scratch = Path(held.enter_context(TemporaryDirectory(prefix="pacspress-estimate-")))
            trials = held.enter_context(Trials(compared, jobs or min(8, usable_cores()), scratch))
            batch.require_codecs()
            show = held.enter_context(_progress())
            if remote:
                from service.estimation import downloads
                from service.estimation import peer as studies
                from workers.net import peers

                source = held.enter_context(closing(peers.source(remote)))
                population = studies.population(
                    source, downloads.Downloader(config, remote, source), keys, seed, show
                )
            else:
                population = sampled_files.population(inputs.walk(paths or []), seed, scratch, show)
            trials.run(population, sample, show)
    except OptionError as error:
        fail(error, WRONG_USAGE)
    except SourceError as error:
        fail(f"{remote.shown_url if remote else peer} cannot be used: {error}")
    except OSError as error:
        fail(f"{error.filename or 'a file'} cannot be used: {error.strerror}; the sample is kept in TMPDIR")
    if not population.sampled:
        nothing = "no study matches" if remote else "no DICOM file was found"
        fail(next((f"no instance could be had: {cause}" for cause in trials.unavailable), nothing))
    shown = [each for each in compared if profiles or each.name in trials.applied]
    result = report.of(population, shown, trials, seed, remote.shown_url if remote else None)
    if as_json:
        typer.echo(result.model_dump_json())
    else:
        estimate_tables.show(result)


def _check_usage(paths: list[Path], peer: str | None, match: list[str] | None) -> None:
    if bool(paths) == bool(peer):
        fail("name either files and folders, or a peer with --peer", WRONG_USAGE)
    if match and not peer:
        fail("--match chooses among a peer's studies, so it needs --peer", WRONG_USAGE)
    for path in paths:
        try:
            path.stat()
        except OSError as error:
            fail(f"{path} cannot be read: {error.strerror}")


def _peer(config: "Config", name: str) -> "Peer":
    from service.cli.init import system_at
    from workers.settings.remote import Peer

    if "://" in name:
        return system_at(Peer, name, "--peer")
    if name not in config.peers:
        known = ", ".join(config.peers) or "none"
        fail(
            f"there is no [peers.{name}] in the settings, which have {known}; a URL will do too", WRONG_USAGE
        )
    return config.peers[name]


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int | None], None]]:
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in tasks:
                for earlier in tasks.values():
                    bar.update(earlier, visible=False)
                tasks[stage] = bar.add_task(stage, total=total)
            # A full bar would stop its clock, though the sample may still grow.
            bar.update(tasks[stage], completed=min(done, total - 1) if total else done, total=total)

        yield show
