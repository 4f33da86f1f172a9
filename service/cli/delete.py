"""`pacspress delete`."""

import os
from collections import Counter
from typing import Annotated

import typer

from service.cli.audit import existing_store, store_errors
from service.cli.common import WRONG_USAGE, ConfigFile, DataFolder, fail, pairs, printable, site_config


def delete(
    match: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUE", help="Which studies, by the keys that `pull` takes. Repeatable."),
    ],
    yes: Annotated[
        bool, typer.Option("--yes", help="Move them to the trash. Without it, they are only listed.")
    ] = False,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """List the studies that match, or move them to the trash."""
    from workers.catalog import selection
    from workers.catalog.index import patients
    from workers.catalog.index.matching import QueryError
    from workers.maintenance import trash
    from workers.net.retrieval.matching import MatchError

    config, keys = site_config(config_file, data), pairs(match, "--match")
    if len(keys) < len(match):
        fail("a key is given twice", WRONG_USAGE)
    if not any(value.strip(" *") for value in keys.values()):
        fail("that would match every study; give a value that narrows it", WRONG_USAGE)
    with store_errors():
        store = existing_store(config)
        try:
            condition = selection.matching(store, keys)
        except (MatchError, QueryError) as error:
            fail(error, WRONG_USAGE)
        studies: Counter[tuple[str, ...]] = Counter()
        for batch in selection.batches(store, condition):
            whose = patients.of_instances(store, [each.id for each in batch])
            for each in batch:
                patient = whose.get(each.id, patients.Patient())
                studies[
                    each.study_instance_uid,
                    patient.patient_id,
                    patient.name,
                    each.accession_number,
                    each.study_description,
                ] += 1
        if not studies:
            fail("no stored study matches")
        for texts, count in sorted(studies.items()):
            typer.echo(printable("  ".join([*filter(None, texts), f"{count:,} instance{'s' * (count > 1)}"])))
        if not yes:
            typer.echo("Nothing was deleted. To move these to the trash, add --yes.")
            return
        count = trash.move_in(store, selection.batches(store, condition), f"command line, user {os.getuid()}")
    days = config.store.trash_days
    fate = f"moved to the trash, and will be erased in {days:g} days" if days else "erased"
    typer.echo(
        f"{count:,} {'instances were' if count != 1 else 'instance was'} {fate}. "
        "Destinations and backups keep their copies."
    )
