"""`pacspress backup`."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from service.cli.audit import describe, store_errors
from service.cli.common import ConfigFile, DataFolder, fail, printable, site_config

app = typer.Typer(help="Back up the store, and restore it.", no_args_is_help=True, rich_markup_mode=None)
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The backup's folder.")]
_PROGRESS_SECONDS = 0.5


@app.command()
def create(
    folder: Folder,
    config_file: ConfigFile = None,
    data: DataFolder = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read every earlier copy again, and replace the damaged ones.")
    ] = False,
) -> None:
    """Make a backup, or bring one up to date. The service may keep running."""
    from workers.maintenance.backup.create import create as run

    config = site_config(config_file, data)
    with store_errors():
        made = run(config, folder, verify=verify, on_file=_progress())
    for finding, is_safe in made.damaged.items():
        typer.echo(f"{describe(finding)}; the backup has {'a' if is_safe else 'no'} good copy", err=True)
    typer.echo(
        f"{printable(folder)} holds {made.jobs:,} jobs and {made.files:,} files: {made.copied_files:,} copied"
        f" ({made.copied_bytes / 1e6:,.1f} MB), {made.removed_files:,} removed"
    )
    if made.damaged:
        fail(f"the backup was made, but {len(made.damaged):,} of the store's files failed the check")


@app.command()
def restore(
    folder: Folder,
    config_file: ConfigFile = None,
    data: DataFolder = None,
    allow_damaged: Annotated[
        bool, typer.Option("--allow-damaged", help="Restore even if some files are changed or missing.")
    ] = False,
    leave_strays: Annotated[
        bool,
        typer.Option(
            "--leave-strays", help="Make no jobs for files that have none, so that nothing is migrated."
        ),
    ] = False,
) -> None:
    """Restore a backup into an empty data folder and an empty database."""
    from service.config import routing
    from workers.intake import arrivals
    from workers.maintenance.backup.restore import DamagedBackupError
    from workers.maintenance.backup.restore import restore as run

    config = site_config(config_file, data)
    intake = (
        None
        if leave_strays
        else partial(arrivals.record_found, partial(routing.route_for_unknown_sender, config))
    )
    with store_errors():
        try:
            done = run(config, folder, intake, allow_damaged=allow_damaged, on_file=_progress())
        except DamagedBackupError as error:
            typer.echo("\n".join(map(describe, error.findings)), err=True)
            raise
    for finding in done.damaged:
        typer.echo(describe(finding), err=True)
    moment = (
        time.strftime(", as of %Y-%m-%d %H:%M:%S UTC", time.gmtime(done.taken_at)) if done.taken_at else ""
    )
    typer.echo(f"Restored {done.jobs:,} jobs and {done.files:,} files into {printable(config.data)}{moment}")
    if done.new_jobs:
        unsent = sum(not destinations for destinations in done.new_jobs)
        typer.echo(
            f"Jobs made for instances that the backup's database did not know: {len(done.new_jobs):,},"
            f" of which {unsent:,} have no destination"
        )


def _progress() -> Callable[[], None]:
    """Counts files, on a terminal."""
    count, shown_at = 0, time.monotonic()

    def on_file() -> None:
        nonlocal count, shown_at
        count += 1
        if time.monotonic() - shown_at > _PROGRESS_SECONDS and sys.stderr.isatty():
            shown_at = time.monotonic()
            typer.echo(f"{count:,} files\r", nl=False, err=True)

    return on_file
