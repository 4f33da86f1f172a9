"""`pacspress recover`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from service.cli.audit import store_errors
from service.cli.common import ConfigFile, DataFolder, fail, printable, site_config

if TYPE_CHECKING:
    from workers.maintenance.recovery.catalog import Watcher
    from workers.maintenance.recovery.listing import Problem


def recover(config_file: ConfigFile = None, data: DataFolder = None) -> None:
    """Build a new database from the stored files, after the old one was lost or damaged."""
    from workers.catalog.records import State
    from workers.maintenance.recovery import install

    config, problems = site_config(config_file, data), Counter[bool]()
    with store_errors(), watching(problems) as watcher:
        done = install.recover(config, watcher)
    if done.kept_aside:
        typer.echo(printable(f"The database that was there is kept in {done.kept_aside}"))
    counts = done.instances
    tally = ", ".join(
        f"{counts.get(each, 0):,} {each}" for each in State if each in counts or each == "current"
    )
    typer.echo(f"Recovered {sum(counts.values()):,} instances: {tally}")
    typer.echo(
        "Tokens, deliveries and the audit log are not in the files. Nothing is sent until you run `send`."
    )
    if problems[True]:
        fail(f"the database was built, but {problems[True]:,} of the stored files are damaged")


@contextmanager
def watching(problems: Counter[bool]) -> Iterator["Watcher"]:
    """Show progress, and name each file that is left out. `problems` counts them, by whether damaged."""
    from service.cli.files import batch
    from workers.maintenance.recovery.catalog import Watcher

    def tell(problem: "Problem") -> None:
        problems[problem.is_damage] += 1
        word = "damaged" if problem.is_damage else "passed over"
        typer.echo(printable(f"{word}: {problem.key}: {problem.cause}"), err=True)

    with batch.progress("Reading") as show:
        yield Watcher(tell, show)
