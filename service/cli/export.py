"""`pacspress export`."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.audit import existing_store, store_errors
from service.cli.common import FAILED, WRONG_USAGE, ConfigFile, DataFolder, fail, printable, site_config
from service.cli.compress import Overwrite
from service.cli.recover import watching
from service.cli.send import Match, matching

if TYPE_CHECKING:
    from service.cli.files.exporting import Exported, Exporter
    from service.config.model import Config
    from workers.catalog.records import StoredInstance
    from workers.catalog.store import Store


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the files go.")],
    match: Match = None,
    uncompressed: Annotated[
        bool, typer.Option("--uncompressed", help="Decompress every image, for programs with no codecs.")
    ] = False,
    dicomdir: Annotated[
        bool, typer.Option("--dicomdir", help="Write a DICOMDIR too, and use the short names of a disc.")
    ] = False,
    overwrite: Overwrite = False,
    config_file: ConfigFile = None,
    data: DataFolder = None,
) -> None:
    """Write each current instance as the file that came in. Run it again to resume."""
    from service.cli.files import batch
    from service.cli.files.dicomdir import Directory
    from service.cli.files.exporting import Exporter
    from service.cli.files.outputs import FileError, Outputs
    from workers.storage.base import STATES, own_folders

    config, folder = site_config(config_file, data), folder.absolute()
    own = (*own_folders(config.data), config.data / STATES)
    if any(folder.resolve().is_relative_to(each.resolve()) for each in own):
        fail(f"{folder} is among the store's own files; name another folder", WRONG_USAGE)
    damaged, counts = Counter[bool](), Counter[str]()
    with store_errors(), _opened(config, damaged) as store, ExitStack() as held:
        keys = held.enter_context(matching(store, match))
        total, batches = _chosen(store, keys)
        outputs = held.enter_context(Outputs([], overwrite=overwrite))
        outputs.make_root(folder)
        held.enter_context(batch.in_use(folder))
        exporter, directory = Exporter(store, outputs, folder, uncompressed, dicomdir), Directory()
        with batch.progress("Exporting") as show:
            for done, exported in enumerate(_export_all(exporter, batches), 1):
                _tell(exported, counts)
                if exported.listed:
                    directory.add(exported.listed)
                show(done, total)
        try:
            if dicomdir:
                directory.write(outputs, folder)
        except FileError as error:
            fail(error)
    typer.echo(printable(_summary(counts, folder)))
    if counts["failed"] or damaged[True]:
        raise typer.Exit(FAILED)


@contextmanager
def _opened(config: "Config", damaged: Counter[bool]) -> Iterator["Store"]:
    """Open the store as it can be: as usual, for reading only, or from its files if its database is gone."""
    from workers.catalog import store_id
    from workers.catalog.store import Store
    from workers.database.connection import Database
    from workers.maintenance.recovery import catalog
    from workers.storage.folder import Folder

    store_id.require_data_folder(config.data)
    file, storage = Database(config).file, Folder(config.data)
    if file and not file.exists() and store_id.has_images(storage):
        typer.echo(
            "The database is gone, so the files are read first. `pacspress recover` makes a new one.",
            err=True,
        )
        with TemporaryDirectory(prefix="pacspress-") as folder:
            with watching(damaged) as watcher:
                store = catalog.build(config, storage, Path(folder), watcher)
            yield store
    elif config.data.exists() and not os.access(config.data, os.W_OK):
        if file:
            typer.echo("The store cannot be written, so its audit log will not have this export.", err=True)
        with Store.read_only(config) as store:
            yield store
    else:
        yield existing_store(config)


def _chosen(store: "Store", keys: dict[str, str]) -> tuple[int, Iterator[list["StoredInstance"]]]:
    from workers.catalog import selection
    from workers.catalog.records import State
    from workers.database.tables import instances

    conditions = (selection.matching(store, keys), instances.c.state == State.CURRENT)
    if not (total := selection.count(store, *conditions)) and keys:
        fail("no stored study matches")
    return total, selection.batches(store, *conditions)


def _export_all(exporter: "Exporter", batches: Iterator[list["StoredInstance"]]) -> Iterator["Exported"]:
    from workers.machine import usable_cores
    from workers.sandbox.process import Pool

    with closing(Pool(usable_cores())) as pool:
        for batch in batches:
            given = [each.id for each in batch if each.is_held]
            exporter.store.audit(f"command line, user {os.getuid()}", "export", *given)
            for future in [pool.submit(exporter.export, each) for each in batch]:
                yield future.result()


def _tell(exported: "Exported", counts: Counter[str]) -> None:
    counts["failed" if exported.problem else exported.outcome] += 1
    instance = exported.instance
    for word, text in (*(("note", each) for each in exported.notes), ("failed", exported.problem)):
        if text:
            typer.echo(
                printable(f"{word}: {instance.sop_instance_uid} (job {instance.id}): {text}"), err=True
            )


def _summary(counts: Counter[str], folder: Path) -> str:
    from service.cli.files.exporting import Outcome

    said = f"{counts[Outcome.WRITTEN] + counts[Outcome.THERE]:,} exported to {folder}"
    said += f" ({counts[Outcome.THERE]:,} were there already)" * bool(counts[Outcome.THERE])
    said += f", {counts['failed']:,} failed"
    return said + f"; retention has deleted the files of {counts[Outcome.GONE]:,} more" * bool(
        counts[Outcome.GONE]
    )
