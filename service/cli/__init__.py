"""The command line. Its modules import nothing heavy until a command runs, so that help is quick."""

import os
from typing import Annotated

import typer

from service.cli import (
    audit,
    backup,
    compress,
    config,
    delete,
    demo,
    estimate,
    export,
    health,
    init,
    pull,
    recover,
    reindex,
    restore,
    roles,
    send,
    stream,
    token,
)
from service.cli.compile import compile_codecs
from workers import VERSION, logs

app = typer.Typer(
    name="pacspress",
    help="Compress DICOM between the scanners and the PACS, and prove every result by decoding it.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"pacspress {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that stand before a command."""


for command in (
    roles.serve,
    demo.demo,
    estimate.estimate,
    compress.compress,
    restore.restore,
    pull.pull,
    stream.stream,
    audit.audit,
    export.export,
    send.send,
    delete.delete,
    recover.recover,
    reindex.reindex,
    roles.api,
    roles.listen,
    roles.worker,
    health.health,
):
    app.command()(command)
app.command("compile")(compile_codecs)
app.add_typer(init.app, name="init")
app.add_typer(backup.app, name="backup")
app.add_typer(config.app, name="config")
app.add_typer(token.app, name="token")


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # work is spread over processes, and some are forked
    logs.silence_pydicom()
    app(prog_name="pacspress")
