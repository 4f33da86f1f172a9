"""`pacspress restore`."""

import json
from typing import TYPE_CHECKING

import typer

from service.cli.compress import AsJson, Jobs, Output, Paths

if TYPE_CHECKING:
    from service.cli.inputs import Input
    from workers.pipeline.sandbox import Sandbox


def restore(paths: Paths, output: Output, as_json: AsJson = False, jobs: Jobs = None) -> None:
    """Decompress results to DICOM that every toolkit reads."""
    from service.cli import batch, inputs

    found = inputs.gather(paths, output)
    batch.make_folder(output)
    with batch.Batch(found, jobs, "workers.pipeline.restore") as running:
        from workers.pipeline import isolated

        def work(sandbox: "Sandbox", source: "Input") -> str:
            with batch.placed(output, source.relative) as result:
                try:
                    isolated.restore(sandbox, source.path, result)
                except isolated.RestoreError as error:
                    raise batch.FileError(str(error)) from error
            return str(output / source.relative)

        endings = []
        for ending in running.run("Restoring", work):
            endings.append(ending)
            if as_json:
                line = {"input": str(ending.source.path), "output": ending.value, "reason": ending.problem}
                print(json.dumps(line | {"outcome": "failed" if ending.problem else "restored"}), flush=True)
    if endings and not as_json:
        failed = sum(ending.problem is not None for ending in endings)
        typer.echo(f"{len(endings) - failed:,} restored to {output}, {failed:,} failed")
    batch.finish(endings)
