"""`pacspress init`: a first configuration file."""

import json
import shlex
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from service.cli.common import WRONG_USAGE, fail, printable

app = typer.Typer(
    help="Write a configuration file to start from.", no_args_is_help=True, rich_markup_mode=None
)

NewFile = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The file to write. It is never overwritten.")
]


class Loss(StrEnum):
    """`Fidelity`, which is slow to import."""

    LOSSLESS = "lossless"
    DIAGNOSTICALLY_LOSSLESS = "diagnostically-lossless"
    LOSSY = "lossy"


_DELETES = "A week after the PACS has confirmed an instance, pacspress DELETES its own copy."
_KEEPS_CHANGED = (
    "Changed images get new UIDs, and the PACS never gets their originals. Those are NOT deleted, so the "
    "data folder grows until you set after_loss = true. Judge the results on your own images first."
)
_SENDS = {
    Loss.LOSSLESS: "The PACS gets unchanged pixels, in JPEG-LS or JPEG.",
    Loss.DIAGNOSTICALLY_LOSSLESS: "The PACS gets angiograms with their background suppressed.",
    Loss.LOSSY: "The PACS gets ultrasound loops as H.264 video, and suppressed angiograms. "
    "Check that your viewers play DICOM video.",
}


@app.command()
def gateway(
    pacs: Annotated[
        str, typer.Option(metavar="URL", help="dicom://AE@host:port, a DICOMweb root, or file:///folder.")
    ],
    fidelity: Annotated[
        Loss, typer.Option(case_sensitive=False, help="The most loss that it is to get.")
    ] = Loss.LOSSLESS,
    config_file: NewFile = Path("pacspress.toml"),
) -> None:
    """Stand in front of a PACS: send it smaller files, and let go of our copy."""
    from pydantic import ValidationError

    from workers.delivery.settings import Destination
    from workers.pipeline.options import explain

    try:
        destination = Destination(url=pacs)
    except ValidationError as error:
        fail(explain(error, "--pacs").replace("--pacs url", "--pacs"), WRONG_USAGE)
    changes = fidelity is not Loss.LOSSLESS
    values = {"url": pacs, "fidelity": fidelity.value, "changes": changes, "is_dimse": destination.is_dimse}
    _write(config_file, "gateway.toml", values)
    flag = f"--config {shlex.quote(str(config_file))}"
    for line in (
        f"Wrote {config_file}.",
        "",
        _SENDS[fidelity],
        _DELETES,
        *[_KEEPS_CHANGED] * changes,
        "",
        "Next:",
        f"  pacspress config check {flag}",
        f"  pacspress serve {flag}",
        "Then send to AE title PACSPRESS, port 11112, and watch http://127.0.0.1:8080/.",
        "For scanners on other machines, set `host` under [dicom] first.",
    ):
        typer.echo(printable(line))


def _write(path: Path, template: str, values: Mapping[str, object]) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader(__package__),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    text = templates.get_template(f"{template}.jinja").render(values)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        fail(f"{path} exists, and is left as it is; name another file with --config", WRONG_USAGE)
    except OSError as error:
        fail(f"{path} cannot be written: {error.strerror}")
