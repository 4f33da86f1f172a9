"""`pacspress restore`."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.common import printable
from service.cli.compress import AsJson, Jobs, Output, Overwrite, Paths
from workers.sandbox import remote

if TYPE_CHECKING:
    from service.cli.files.batch import Ending
    from service.cli.files.inputs import Input
    from workers.pipeline.models.report import Restored
    from workers.sandbox.process import Sandbox


Original = Annotated[
    bool,
    typer.Option(
        "--original", help="From `archive` results, give back the very files that came in, byte for byte."
    ),
]

_USE_EXPORT = (
    "note: this is a data folder, so the files are named by job, and include earlier and deleted versions. "
    "`pacspress export` gives the current instances, by study and series."
)


def restore(
    paths: Paths,
    output: Output,
    original: Original = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    jobs: Jobs = None,
) -> None:
    """Decompress results to DICOM that every toolkit reads."""
    from service.cli.files import batch, inputs
    from service.cli.files.outputs import Finished, Outputs, scratch

    found = inputs.gather(paths, output)
    if original and any((path / "originals").is_dir() and (path / "scratch").is_dir() for path in paths):
        typer.echo(_USE_EXPORT, err=True)
    losses: dict[Path, str | None] = {}
    with (
        Outputs([each.stored_in for each in found], overwrite=overwrite) as outputs,
        batch.Batch(found, jobs, remote.pipeline.restore, output) as running,
    ):
        from service.cli.files import earlier
        from workers.sandbox import isolated

        running.require_codecs()
        outputs.make_root(output)

        def work(sandbox: "Sandbox", source: "Input") -> "Restored":
            with scratch(output) as folder:
                result = folder / "output"
                restored = _restore(sandbox, source.path, result, original)
                losses[source.relative] = isolated.lost_pixels(sandbox, source.path, folder)
                is_earlier = partial(earlier.is_restored_from, sandbox, source.path, folder)
                outputs.place(source.stored_in, Finished(result, output / source.relative, is_earlier))
            return restored

        endings = []
        for ending in running.run("Restoring", work):
            endings.append(ending)
            _tell(
                ending,
                output,
                None if ending.source.obstacle else losses.get(ending.source.relative),
                as_json,
            )
    if endings and not as_json:
        failed, lost = sum(ending.problem is not None for ending in endings), sum(map(bool, losses.values()))
        remark = f"; {lost:,} had lost pixels" if lost else ""
        typer.echo(f"{len(endings) - failed:,} restored to {output}, {failed:,} failed{remark}")
    batch.finish(endings)


def _restore(sandbox: "Sandbox", path: Path, result: Path, original: bool) -> "Restored":
    from service.cli.files.outputs import FileError
    from workers.sandbox import isolated

    try:
        return (isolated.restore_original if original else isolated.decompress)(sandbox, path, result)
    except isolated.RestoreError as error:
        raise FileError(str(error)) from error


def _tell(ending: "Ending[Restored]", output: Path, loss: str | None, as_json: bool) -> None:
    source, restored = ending.source, ending.value
    repairs, omitted = (restored.repairs, restored.omitted) if restored else ((), ())
    if as_json:
        line = {
            "input": str(source.path),
            "output": str(output / source.relative) if restored else None,
            "reason": ending.problem,
            "outcome": "failed" if ending.problem else "restored",
        }
        print(json.dumps(line | {"repairs": repairs, "omitted": omitted, "lost_pixels": loss}), flush=True)
        return
    if loss:
        print(printable(f"lost pixels: {source.path}: {loss}, which restore cannot undo"), file=sys.stderr)
    for repair in repairs:
        print(printable(f"note: {source.path}: {repair}"), file=sys.stderr)
    for lacking in omitted:
        print(printable(f"omitted: {source.path}: {lacking}"), file=sys.stderr)
