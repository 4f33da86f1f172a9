"""`pacspress compress`."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.common import WRONG_USAGE, ConfigFile, fail, load_config, note_unread_config, pairs

if TYPE_CHECKING:
    from service.cli.files.batch import Ending
    from service.cli.files.inputs import Input
    from workers.pipeline.models.report import Report
    from workers.pipeline.profiles import Recipe
    from workers.sandbox.process import Sandbox

Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files, or folders and zips to search.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where the results go.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, max=256, metavar="N", help="Files at once. [default: one a core]")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one report a line, not a table.")]


def compress(
    paths: Paths,
    output: Output,
    profile: Annotated[
        str,
        typer.Option(
            "--profile",
            "-p",
            metavar="NAME",
            help="auto, lossless, lossless-fast, angio, angio-progressive, angio-bounded, archive, "
            "ultrasound, "
            "ultrasound-h264, ultrasound-stream, or one from --config. auto suppresses the background of "
            "angiograms and codes ultrasound loops with loss.",
        ),
    ] = "auto",
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="An option, such as codec=jpegls.")
    ] = None,
    masks: Annotated[Path | None, typer.Option(metavar="DIR", help="Write each mask here, as PNG.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Leave the outputs that an earlier run wrote for these inputs.")
    ] = False,
    as_json: AsJson = False,
    jobs: Jobs = None,
    config_file: ConfigFile = None,
) -> None:
    """Compress files, folders or zips, with no service."""
    from service.cli.files import batch, inputs

    found = inputs.gather(paths, output)
    with batch.Batch(found, jobs, "workers.pipeline.run", output) as running:
        from service.cli.files.resume import earlier_report
        from workers import isolated

        recipe_for = _recipes(profile, pairs(settings or []), config_file, output)
        for folder in filter(None, (output, masks)):
            batch.make_folder(folder)
        mask_names = inputs.mask_names(found)

        def work(sandbox: "Sandbox", source: "Input") -> "Report":
            recipe, mask_name = recipe_for(source.path), mask_names[source.relative]
            target, wanted_mask = output / source.relative, masks and masks / mask_name
            if resume and (earlier := earlier_report(source, target, recipe, wanted_mask, output)):
                return earlier
            with (
                batch.placed(output, source.relative) as result,
                batch.placed(masks or output, mask_name) as mask,
            ):
                report = isolated.compress(sandbox, source.path, result, recipe, mask if masks else None)
                if report.outcome == "kept":
                    shutil.copyfile(source.path, result)
                return report

        endings, lines = [], []
        for ending in running.run("Compressing", work):
            endings.append(ending)
            lines.append(_line(ending, output, profile))
            if as_json:
                print(json.dumps(lines[-1]), flush=True)
    if lines and not as_json:
        from service.cli.files import summary

        summary.show([(str(e.source.relative), line) for e, line in zip(endings, lines, strict=True)])
    batch.finish(endings)


def _recipes(
    profile: str, options: dict[str, str], config_file: Path | None, scratch: Path
) -> Callable[[Path], "Recipe"]:
    from workers.pipeline import profiles
    from workers.pipeline.models.options import OptionError

    try:
        if config_file is None:
            note_unread_config(config_file)
            recipe = profiles.recipe(profile, options)
            return lambda _: recipe
        from service.cli.files.batch import FileError
        from service.config import routing
        from workers.dicom.instance import Instance

        config = load_config(config_file)
        override = routing.override(config, profile, options)
    except OptionError as error:
        fail(error, WRONG_USAGE)

    def by_the_rules(path: Path) -> "Recipe":
        with Instance(path, scratch=scratch) as instance:
            try:
                route = routing.route(config, instance, routing.Sender(), override)
            except OptionError as error:
                raise FileError(str(error)) from error
        return profiles.recipe(route.base_profile, route.options, route.profile)

    return by_the_rules


def _line(ending: "Ending[Report]", output: Path, profile: str) -> dict[str, Any]:
    from service.cli.files import resume
    from workers.pipeline.models.report import Outcome, Report

    source, report = ending.source, ending.value
    if report is None:
        report = Report(
            profile=profile, outcome=Outcome.FAILED, input_bytes=source.size, reason=ending.problem
        )
    written = None if ending.problem else str(output / source.relative)
    line = {"input": str(source.path), "output": written} | report.model_dump(mode="json")
    return line | {"resumed": report.reason == resume.REASON}
