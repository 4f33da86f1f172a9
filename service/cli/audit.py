"""`pacspress audit`."""

import json
from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from service.cli.common import FAILED, ConfigFile, DataFolder, fail, load_config, open_store, printable


def audit(
    config_file: ConfigFile = None,
    data: DataFolder = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one finding a line, for every file.")
    ] = False,
) -> None:
    """Check every stored file against its checksum."""
    from workers.jobs.integrity import Condition, check_all

    config = load_config(config_file, {"data": data})
    if not (config.data if config.database_url else config.data / "jobs.db").exists():
        fail(f"there is no store in {config.data}; name it with --data or --config")
    counts: Counter[Condition] = Counter()
    for finding in check_all(open_store(config)):
        counts[finding.condition] += 1
        if as_json:
            typer.echo(json.dumps(asdict(finding)))
        elif finding.condition is not Condition.INTACT:
            typer.echo(printable(f"{finding.condition}: {finding.file} (job {finding.job_id or 'none'})"))
    tally = ", ".join(f"{counts[each]:,} {each}" for each in Condition if counts[each] or each == "intact")
    typer.echo(f"{counts.total():,} files: {tally}", err=as_json)
    if set(counts) - {Condition.INTACT, Condition.STRAY}:
        raise typer.Exit(FAILED)
