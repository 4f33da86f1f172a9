"""`pacspress compress`."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.common import (
    WRONG_USAGE,
    ConfigFile,
    fail,
    load_config,
    note_unread_config,
    pairs,
    printable,
)
from workers.sandbox import remote

if TYPE_CHECKING:
    from service.cli.files.batch import Ending
    from service.cli.files.inputs import Input
    from service.cli.files.outputs import Outputs
    from workers.pipeline.models.report import Report
    from workers.pipeline.profiles import Recipe
    from workers.sandbox.process import Sandbox

Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files, or folders and zips to search.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where the results go.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, max=256, metavar="N", help="Files at once. [default: one a core]")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one report a line, not a table.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Also replace files that are not this command's earlier outputs.")
]


def compress(
    paths: Paths,
    output: Output,
    profile: Annotated[
        str | None,
        typer.Option(
            "--profile",
            "-p",
            metavar="NAME",
            help="lossless, lossless-fast or archive, which change no pixel; angio, angio-progressive, "
            "angio-bounded, ultrasound, ultrasound-h264 or ultrasound-stream, which do; auto, which picks "
            "angio or ultrasound where they suit; or one from --config. [default: lossless]",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An option, such as codec=jpegls.")
    ] = None,
    masks: Annotated[Path | None, typer.Option(metavar="DIR", help="Write each mask here, as PNG.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Leave the outputs that an earlier run wrote for these inputs.")
    ] = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    jobs: Jobs = None,
    config_file: ConfigFile = None,
) -> None:
    """Compress files, folders or zips, with no service."""
    from service.cli.files import batch, inputs
    from service.cli.files.outputs import Outputs

    found = inputs.gather(paths, output)
    with (
        Outputs([each.stored_in for each in found], overwrite=overwrite) as outputs,
        batch.Batch(found, jobs, remote.pipeline.run, output) as running,
    ):
        recipe_for = _recipes(profile, pairs(settings or []), config_file, output)
        running.require_codecs()
        for folder in filter(None, (output, masks)):
            outputs.make_root(folder)
        run = _Run(outputs, output, masks, inputs.mask_names(found), recipe_for, resume)
        endings, lines = [], []
        for ending in running.run("Compressing", run.compress):
            endings.append(ending)
            lines.append(_line(ending, output, profile))
            if as_json:
                print(json.dumps(lines[-1]), flush=True)
    from service.cli.files import summary

    if lines and not as_json:
        summary.show([(str(e.source.relative), line) for e, line in zip(endings, lines, strict=True)])
    for line in summary.changes([(str(e.source.relative), e.value) for e in endings if e.value]):
        typer.echo(printable(line), err=as_json)
    batch.finish(endings)


@dataclass(frozen=True)
class _Run:
    """What all the files of one command share."""

    outputs: "Outputs"
    output: Path
    masks: Path | None
    mask_names: dict[Path, Path]
    recipe_for: Callable[[Path], "Recipe"]
    resume: bool

    def compress(self, sandbox: "Sandbox", source: "Input") -> "Report":
        from service.cli.files import earlier
        from service.cli.files.outputs import Finished, scratch
        from workers.sandbox import isolated

        recipe, target = replace(self.recipe_for(source.path), is_new=True), self.output / source.relative
        mask_target = self.masks and self.masks / self.mask_names[source.relative]
        with scratch(self.output) as folder, scratch(self.masks or self.output) as mask_folder:
            if self.resume and (
                report := earlier.report_of(sandbox, source, target, recipe, mask_target, folder)
            ):
                self.outputs.narrow(source.stored_in, target)
                return report
            result, mask = folder / "output", mask_folder / "mask"
            report = isolated.compress(sandbox, source.path, result, recipe, mask_target and mask)
            if report.outcome == "kept":
                earlier.copy_kept(source.path, result)
            files = [
                Finished(result, target, partial(earlier.is_compressed_from, sandbox, source.path, folder))
            ]
            if mask_target and mask.exists():
                earlier.label_mask(source.path, mask)
                files.append(Finished(mask, mask_target, partial(earlier.is_mask_of, source.path)))
            self.outputs.place(source.stored_in, *files)
        return report


def _recipes(
    profile: str | None, options: dict[str, str], config_file: Path | None, scratch: Path
) -> Callable[[Path], "Recipe"]:
    from workers.pipeline import profiles
    from workers.pipeline.models.options import OptionError

    try:
        if config_file is None:
            note_unread_config(config_file)
            recipe = profiles.recipe(profile or profiles.LOSSLESS, options)
            return lambda _: recipe
        from service.cli.files.outputs import FileError
        from service.config import routing
        from service.config.model import Rule
        from workers.dicom.instance import Instance

        config = load_config(config_file)
        override = routing.override(config, profile, options)
    except OptionError as error:
        fail(error, WRONG_USAGE)

    def by_the_rules(path: Path) -> "Recipe":
        with Instance(path, is_new=True, scratch=scratch) as instance:
            _, rule = routing.first_match(config, instance, routing.Sender()) or (None, Rule())
            wanted = override
            if profile is None and rule.profile is None:  # whatever a destination allows
                wanted = routing.Override(profiles.LOSSLESS, {**rule.options, **override.options})
            try:
                route = routing.route(config, instance, routing.Sender(), wanted)
            except OptionError as error:
                raise FileError(str(error)) from error
        return profiles.recipe(route.base_profile, route.options, route.profile)

    return by_the_rules


def _line(ending: "Ending[Report]", output: Path, profile: str | None) -> dict[str, Any]:
    from service.cli.files import earlier
    from workers.pipeline.models.report import Outcome, Report
    from workers.pipeline.profiles import LOSSLESS

    source, report = ending.source, ending.value
    if report is None:
        report = Report(
            profile=profile or LOSSLESS,
            outcome=Outcome.FAILED,
            input_bytes=source.size,
            reason=ending.problem,
        )
    written = None if ending.problem else str(output / source.relative)
    line = {"input": str(source.path), "output": written} | report.model_dump(mode="json")
    return line | {"resumed": report.reason == earlier.RESUMED}
